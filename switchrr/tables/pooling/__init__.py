"""One effect from many tables, and whether the tables bear it out."""
