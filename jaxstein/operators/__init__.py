"""Model and maturity to matrices."""
