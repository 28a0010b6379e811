"""The tolerances that many modules share. One that belongs to a single method is named there."""

# Numbers of about 1 that differ by less than this are the same, but for the errors of solving.
NEGLIGIBLE = 1e-9
# A risk that is computed directly can be this far out, by rounding alone.
ROUNDING = 1e-12
# A few operations on numbers of about 1 leave no more than this.
LAST_DIGITS = 1e-14
# Stands in for 0 under a division or a logarithm, and changes no other value.
TINY = 1e-300
# The largest risk whose logit is finite.
NEARLY_ONE = 1 - 1e-16
