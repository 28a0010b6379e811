"""Whom a trial compares, and what their outcomes show. `trials` turns that into a report."""
