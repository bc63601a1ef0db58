"""What a model is fitted to."""
