"""A model and an option, joined into an integrand: its price, Greeks and paths."""
