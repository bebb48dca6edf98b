"""What all GPU kernels need: writing their source, launching them, and a check on first use."""
