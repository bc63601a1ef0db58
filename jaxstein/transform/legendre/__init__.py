"""The default basis."""
