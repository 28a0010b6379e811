"""Regression on the switch scale."""
