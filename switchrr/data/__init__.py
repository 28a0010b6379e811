"""How a frame and formulas become arrays: once, for every analysis."""
