"""Fitting surfaces into a folder that grows."""
