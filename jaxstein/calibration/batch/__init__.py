"""Fits as the host runs them: from several starts, and for many surfaces."""
