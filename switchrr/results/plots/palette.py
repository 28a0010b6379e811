"""Okabe and Ito's colours, which readers with any colour vision can tell apart."""

COLOURS = ["#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"]
BLUE, VERMILION, GREEN = COLOURS[:3]
YELLOW = "#F0E442"
INK, GREY = "#222222", "#777777"
