"""θ inside statsmodels' own models. The family itself is in `switchrr.regression.family`."""
