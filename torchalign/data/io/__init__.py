"""From bytes to lines and back: encodings, compression, limits, and safe output."""
