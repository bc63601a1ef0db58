"""From one surface to one model."""
