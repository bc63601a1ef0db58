"""Arguments, configs, progress, saved fits and reports."""
