"""A trial, from its sample size to its report."""
