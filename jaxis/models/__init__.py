"""Models turn noise into one path."""
