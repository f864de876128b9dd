"""Drawing weighted paths under a mixture of tilts. Both stages stand on this."""
