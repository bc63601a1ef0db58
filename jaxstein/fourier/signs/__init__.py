"""Ways to choose the branch of the square root of the determinant."""
