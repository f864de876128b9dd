"""The ways to value one path of a model for an option, and to differentiate that. Start with `estimator.py`."""
