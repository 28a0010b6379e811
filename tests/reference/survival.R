# Writes tied_times.csv, invented patients with many ties, and survival.csv, their risks.
library(survival)
set.seed(1)
d <- data.frame(
  arm = rep(0:1, each = 60), time = sample(0:8, 120, TRUE),
  status = sample(0:2, 120, TRUE, c(0.35, 0.45, 0.2)), weight = sample(1:3, 120, TRUE)
)
write.csv(d, "tied_times.csv", row.names = FALSE)
rows <- NULL
for (horizon in c(0, 3, 4.5, 6)) for (a in 0:1) {
  own <- d[d$arm == a, ]
  km <- summary(survfit(Surv(time, status == 1) ~ 1, own), times = horizon)
  aj <- summary(survfit(Surv(time, factor(status)) ~ 1, own), times = horizon)
  weighted <- summary(survfit(Surv(time, factor(status)) ~ 1, own, weights = weight), times = horizon)
  rows <- rbind(rows, data.frame(
    horizon, arm = a, at_risk = km$n.risk, km = 1 - km$surv, km_error = km$std.err,
    aj = aj$pstate[2], aj_error = aj$std.err[2], aj_weighted = weighted$pstate[2]
  ))
}
write.csv(rows, "survival.csv", row.names = FALSE)
