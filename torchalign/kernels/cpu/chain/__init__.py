"""Chains of hidden states: with any transitions, and with the word aligner's jumps."""
