"""The one loop of a fit."""
