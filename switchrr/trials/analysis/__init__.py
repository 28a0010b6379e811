"""Whom a trial compares, and what their outcomes show. The folder above makes it a report."""
