"""How many patients a trial needs, and the power that they give it."""
