"""The hot loops. Each has a native form in `src`, for a CPU and most for CUDA too, and a complete form in JAX."""
