"""American options."""
