"""From bytes to lines and back: encodings, compression, and output that survives a failure."""
