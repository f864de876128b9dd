"""A model and an option, joined into the integrand that the engine averages."""
