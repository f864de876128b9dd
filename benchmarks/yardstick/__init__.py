"""The baselines: crude Monte Carlo as it is written without jaxis."""
