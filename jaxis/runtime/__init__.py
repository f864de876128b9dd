"""Compiling, blocks and devices, and all that works around XLA."""
