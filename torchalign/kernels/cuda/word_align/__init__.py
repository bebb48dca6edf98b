"""The steps of EM for word alignment models."""
