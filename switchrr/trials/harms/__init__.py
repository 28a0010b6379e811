"""Which adverse events the patients of each arm had."""
