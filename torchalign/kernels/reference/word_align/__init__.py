"""The E steps of the word alignment models, and their sparse tables."""
