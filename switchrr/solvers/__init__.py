"""Arrays in, estimates out: the maximum of the likelihood, and the root of the robust equations."""
