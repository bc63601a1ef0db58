"""Many surfaces or models at once."""
