"""The two stages, end to end, and how a call reaches them."""
