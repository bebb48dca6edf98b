"""Chains of hidden states: one forward-backward, for HMMs, CRFs and the word aligner's jumps."""
