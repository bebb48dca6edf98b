"""Models that are fitted to data, saved and loaded.

`base` and `pair_model` have what they share, and `loading` lists their kinds. Each folder holds a
family: word translation, Markov models, n-grams, and those that decode strings.
"""
