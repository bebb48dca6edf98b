"""What all CPU kernels need: compiling and caching, threads, and raw memory."""
