"""Other processes that share a batch."""
