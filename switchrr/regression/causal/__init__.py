"""Confounding and non-compliance."""
