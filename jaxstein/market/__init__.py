"""Files to surfaces. The only place that knows vendors."""
