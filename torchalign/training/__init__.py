"""The EM loop, and model files."""
