"""Prices from characteristic functions."""
