"""The regression as users meet it: its model, results and saved form; and a statsmodels family."""
