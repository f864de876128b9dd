"""Timings of jaxis, each beside its baseline in the same run."""
