"""Lattices and soft distances, on top of the kernels."""
