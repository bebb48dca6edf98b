"""Alignment lattices. `engine` launches the sweep, whose inner loops are generated."""
