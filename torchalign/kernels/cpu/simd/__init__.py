"""Explicit SIMD for Numba: vector types, and the instructions on them."""
