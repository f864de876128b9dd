"""Stage 2: average weighted paths, and say whether the error bar can be trusted."""
