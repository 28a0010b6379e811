"""The tolerances that many modules share. One that belongs to a single method is named there."""

# Numbers of about 1 that differ by less than this are the same, but for the errors of solving.
NEGLIGIBLE = 1e-9
# The same, where squaring or a flat maximum has lost about half the digits.
HALF_THE_DIGITS = 1e-6
# A risk that is computed directly can be this far out, by rounding alone.
ROUNDING = 1e-12
# A few operations on numbers of about 1 leave no more than this.
LAST_DIGITS = 1e-14
# A direction with less than this share of the largest variance or curvature has none.
SINGULAR = 1e-13
# A variance that is estimated by subtraction keeps at least this share of itself.
LEAST_VARIANCE_SHARE = 1e-3
# Stands in for 0 under a division or a logarithm, and changes no other value.
TINY = 1e-300
# The largest risk whose logit is finite.
NEARLY_ONE = 1 - 1e-16
# Like `TINY`, where the quotient is then squared and must stay finite.
SQUARABLE = 1e-100
