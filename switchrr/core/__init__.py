"""Pure mathematics on numpy arrays."""
