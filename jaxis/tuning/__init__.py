"""Stage 1: minimise the sample objective `u_n` on a pilot."""
