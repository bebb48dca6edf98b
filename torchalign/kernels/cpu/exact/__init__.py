"""Exact distances and alignments, in integers where the costs allow. `engine` is the way in."""
