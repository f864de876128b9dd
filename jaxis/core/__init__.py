"""What every layer shares: checked pytrees, batching and small numerics."""
