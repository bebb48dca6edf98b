"""Chains of hidden states, and the word aligner's jumps."""
