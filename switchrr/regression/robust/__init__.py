"""The robust fit: the root of its equations, and their score test.

It takes the same rows as the likelihood fit of `solvers`, and needs no search over regimes.

1. `root` solves the `equations` by Newton's method.
2. `fit` adds the sandwich covariance.
3. `score_test` is inverted for intervals.
"""
