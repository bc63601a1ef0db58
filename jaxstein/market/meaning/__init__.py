"""The second step: what each column means, and in which unit."""
