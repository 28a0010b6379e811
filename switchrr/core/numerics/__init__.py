"""Arrays, linear algebra on designs, and Newton's method. Nothing here knows of θ."""
