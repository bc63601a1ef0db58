"""What is on disk: formats, models, records and the journal."""
