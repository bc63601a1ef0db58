"""From flags to library calls, and printing."""
