"""Telling the translations of a parallel corpus from its noise."""
