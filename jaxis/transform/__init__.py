"""Numerical inversion of characteristic functions."""
