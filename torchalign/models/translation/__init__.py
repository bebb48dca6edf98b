"""Word translation models."""
