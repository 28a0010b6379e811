# Writes by_measure.csv. Run it from this folder, with R's metafor.
library(metafor)
rows <- list()
for (name in c("bcg", "egger2001", "hine1989", "linde2005", "nielweise2007")) {
  studies <- read.csv(sprintf("../../datasets/%s.csv", name))
  studies$half <- seq_len(nrow(studies)) %% 2
  studies$size <- log(studies$n1)
  for (measure in c("RR", "OR", "RD")) {
    effects <- escalc(measure, ai = events1, n1i = n1, ci = events0, n2i = n0, data = studies)
    pooled <- function(...) rma(yi, vi, ..., control = list(threshold = 1e-13, maxiter = 10000, stepadj = 0.5))
    fit <- pooled(data = effects)
    halves <- lapply(0:1, function(i) pooled(data = effects[effects$half == i, ]))
    between <- rma(sapply(halves, coef), sei = sapply(halves, `[[`, "se"), method = "EE")
    slope <- pooled(mods = ~size, data = effects)
    rest <- pooled(data = effects[-2, ])
    rows[[length(rows) + 1]] <- data.frame(
      data = name, measure = tolower(measure), tau2 = fit$tau2, i2 = fit$I2 / 100, q = fit$QE,
      weight = weights(fit)[[1]] / 100, new_low = predict(fit)$pi.lb, new_high = predict(fit)$pi.ub,
      between = between$QE, slope = coef(slope)[[2]], slope_error = slope$se[2], left_over = slope$tau2,
      rest = coef(rest)[[1]], rest_low = rest$ci.lb, rest_p = rest$pval, rest_tau2 = rest$tau2
    )
  }
}
write.csv(do.call(rbind, rows), "by_measure.csv", row.names = FALSE)
