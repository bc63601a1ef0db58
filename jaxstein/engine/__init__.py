"""From log ξ to numbers: the inversion, rows and blocks."""
