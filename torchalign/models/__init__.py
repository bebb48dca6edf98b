"""Models that are fitted to data, saved and loaded."""
