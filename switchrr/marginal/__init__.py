"""From the effects in strata to the effect in a whole population."""
