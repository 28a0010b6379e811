"""Arrays in, estimates out: the maximum of the likelihood.

A fit starts from a `Likelihood`: rows of counts, a baseline design with coefficients γ, and an
effect design with coefficients β. A *cell* is a distinct row of the effect design. Its effect η
is negative in one regime and positive in the other, and the likelihood has a kink between them.

It goes in this order.

1. `regime_search` fits γ with no effect, since that point is feasible whatever the regimes.
2. A *pattern* gives each cell a regime, and so is a set of linear constraints on β. Within one,
   the likelihood is smooth (`likelihood`), and `newton` maximises it by
   Newton's method, solving a small quadratic programme for each step.
3. With few cells, every pattern is solved. With more, the search switches the regime of cells in
   the *active set*, those that a constraint holds at η = 0, until no switch raises the likelihood.
   It then tries the other regime of each cell near the kink.
4. `likelihood_fit` adds the covariance to the highest maximum. For an interval, it repeats
   the search with one contrast held at each value that it tests.

`matched_link` is a likelihood without a kink, which needs one pattern only. `batch_refits` runs
steps 1 to 3 for many bootstrap resamples at once.

The answer is a `Fit` (in `fit`).
"""
