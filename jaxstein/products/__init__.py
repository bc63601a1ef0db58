"""A file for each thing that can be priced."""
