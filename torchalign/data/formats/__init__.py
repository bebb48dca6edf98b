"""A module for each file format, and the limits on what is read."""
