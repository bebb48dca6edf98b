"""Searches for the best outputs of a trained model."""
