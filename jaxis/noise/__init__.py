"""Sources of randomness, each with its tilt and likelihood ratio."""
