"""The robust fit: the root of its equations, and their score test.

It takes the same rows as the likelihood fit of `solvers`, and needs no search over regimes.

1. `root` solves the `equations` by Newton's method. `batch_roots` does so for many resamples.
2. `fit` adds the sandwich covariance.
3. `score_test`, which `steady_statistic` keeps from dipping, is inverted for intervals.
"""
