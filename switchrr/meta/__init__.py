"""Meta-analysis on the switch scale."""
