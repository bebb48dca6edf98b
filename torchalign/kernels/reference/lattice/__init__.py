"""Alignment lattices: sums, best paths, the k best, and distances between vectors."""
