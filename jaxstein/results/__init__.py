"""What is kept and shown: configs, saved models and fits, the journal, the report."""
