"""How a trial's two risks are adjusted for covariates, allocation and dropout, on arrays."""
