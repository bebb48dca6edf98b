"""Corpora whose records name their parts. Each format is a module; `reading` makes rows of them."""

FORMATS = "tmx", "xliff", "jsonl", "parquet"
