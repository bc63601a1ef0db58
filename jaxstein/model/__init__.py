"""What the model is: kernels and curves."""
