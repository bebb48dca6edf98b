"""Exact distances and alignments, in integers."""
