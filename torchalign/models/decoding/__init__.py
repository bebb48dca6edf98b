"""Predicting one side of a pair from the other."""
