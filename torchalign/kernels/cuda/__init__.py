"""Triton kernels. Under ``TRITON_INTERPRET=1`` they also run on CPU tensors."""
