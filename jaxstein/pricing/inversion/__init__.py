"""`Midpoint` and the scouts' rule: from the transform to a smile."""
