"""Mathematics on arrays: the measures, the score test, the sandwich and the bootstrap."""
