"""Whole jobs, and their measures."""
