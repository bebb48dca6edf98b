"""Phrase tables: extracting pairs, sorting them, scoring them and spelling their lines."""
