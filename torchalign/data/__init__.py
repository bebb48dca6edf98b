"""Reading files, vocabularies, encoded corpora and batches."""
