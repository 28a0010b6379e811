"""Regression: `glm`, `doubly_robust`, and the family for statsmodels' own models."""
