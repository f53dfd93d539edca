"""How kernels are run: precision, padding, chunks and progress."""
