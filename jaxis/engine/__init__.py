"""Self-tuning Monte Carlo for any function of noise. It knows nothing of finance."""
