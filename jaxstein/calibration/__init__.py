"""From surfaces to models."""
