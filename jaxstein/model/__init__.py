"""What the model is: kernels, curves, parameters and their valid ranges."""
