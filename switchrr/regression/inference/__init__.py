"""From a sample to a regression, and from its fit to intervals, tests and predictions."""
