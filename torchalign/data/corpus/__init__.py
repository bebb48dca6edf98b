"""Encoded corpora: vocabularies, batches, and the scratch files that hold what memory cannot."""
