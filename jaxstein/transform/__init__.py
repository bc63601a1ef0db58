"""From a model to log ξ."""
