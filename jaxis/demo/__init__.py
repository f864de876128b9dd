"""The paper's contracts, and the table that `python -m jaxis` prints."""
