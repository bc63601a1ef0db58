"""What knows nothing of finance: modules, ranges, elementary functions, rules and bounded maps."""
