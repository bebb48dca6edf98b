"""Plain PyTorch on any device: the specification, and the fallback."""
