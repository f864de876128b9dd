"""The parts of a calibration: coordinates, quotes, the default optimiser and the search."""
