"""One LDLᵀ factorisation of M, in a form for a CPU and one for a GPU."""
