"""Alignment lattices. `engine` picks a plan, and `forward` and `backward` write its kernels."""
