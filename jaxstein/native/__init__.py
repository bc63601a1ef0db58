"""The hot loops. Each has a native form for a CPU, in `src`, and a complete form in JAX, shaped for a GPU."""
