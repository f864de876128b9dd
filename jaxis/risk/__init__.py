"""Value at risk and expected shortfall: the two stages, aimed at a quantile of a loss."""
