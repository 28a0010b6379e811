"""How a frame and its formulas become one sample, for every analysis."""
