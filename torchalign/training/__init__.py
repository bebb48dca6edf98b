"""The EM loop, the loop of gradient descent, checkpoints and model files."""
