"""The default basis, and its corrections for the modes that it drops."""
