"""What two risks say.

Nearly every analysis ends in two risks and their covariance. It *produces* a `RiskComparison`
(in `comparison`), which alone turns them into score intervals, p-values and tests of a margin.

    records → crude, or standardisation → RiskComparison → interaction, or rubin

`weights` allows for an allocation that varies and for dropout, `stratified` sums the same test over
strata, and `delta_limits` holds the intervals that rest on standard errors.
"""
