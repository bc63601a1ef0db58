"""What the model is: kernels, curves, jumps, the clock and the overlay."""
