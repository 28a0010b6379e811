"""Plots and pages. They show results, and compute no statistics."""
