"""Lewis's formula."""
