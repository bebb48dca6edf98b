"""Phrase tables and glossaries, from a corpus and its word links."""
