"""How a review is laid out: its summary of findings, its forest plots and its methods."""
