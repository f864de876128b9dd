"""From quotes to parameters: implied volatility, and fitting a model."""
