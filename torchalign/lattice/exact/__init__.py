"""Exact distances and alignments of strings, token lists and tensors."""
