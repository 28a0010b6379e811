"""User input becomes clean arrays here, once, for every analysis."""
