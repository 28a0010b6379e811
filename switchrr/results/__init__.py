"""What all results share: their tables, documents and plots."""
