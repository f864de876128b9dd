"""What the market gives: curves, dividends, dates and quotes."""
