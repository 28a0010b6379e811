"""How a formula becomes columns: the layer over patsy."""
