# Writes metafor.csv. From the project's root: Rscript tests/reference/metafor.R
suppressMessages(library(metafor))
exact <- list(threshold = 1e-12, tol = 1e-12, maxiter = 1000)
rows <- list()
limits <- function(fit) with(unclass(predict(fit)), c(pi.lb, pi.ub))
keep <- function(data, what, values) {
  rows[[length(rows) + 1]] <<- data.frame(data, what, item = seq_along(values), value = unname(values))
}
for (name in c("bcg", "egger2001", "hine1989", "linde2005", "nielweise2007")) {
  d <- read.csv(file.path("datasets", paste0(name, ".csv")))
  raw <- d
  # In the increase regime the scale is -log SR: the log RR of the non-events, negated.
  sign <- if (name %in% c("hine1989", "linde2005")) -1 else 1
  if (sign < 0) d <- transform(d, events1 = n1 - events1, events0 = n0 - events0)
  d <- escalc("RR", ai = events1, n1i = n1, ci = events0, n2i = n0, data = d)
  d$yi <- sign * d$yi
  fit <- rma(yi, vi, data = d, control = exact)
  keep(name, "heterogeneity", c(fit$QE, fit$QEp, fit$I2 / 100))
  keep(name, "tau2_limits", confint(fit, control = exact)$random[1, 2:3])
  keep(name, "prediction", limits(fit))
  keep(name, "prediction_kh", limits(update(fit, test = "knha")))
  on_rr <- rma(measure = "RR", ai = events1, n1i = n1, ci = events0, n2i = n0, data = raw, control = exact)
  keep(name, "prediction_rr", limits(on_rr))
  keep(name, "prediction_kh_rr", limits(update(on_rr, test = "knha")))
  keep(name, "weights", weights(fit) / 100)
  keep(name, "leave_one_out", leave1out(fit)$estimate)
  if (name == "bcg") keep(name, "egger", with(regtest(fit, model = "lm"), c(zval, pval)))
  for (measure in c("RR", "RD", "OR")) {
    each <- escalc(measure, ai = events1, n1i = n1, ci = events0, n2i = n0, data = raw)
    if (name != "linde2005") keep(name, paste0("yi_vi_", tolower(measure)), c(each$yi, each$vi))
  }
  keep(name, "i2", sapply(c("RR", "RD", "OR"), function(measure) {
    rma(measure = measure, ai = events1, n1i = n1, ci = events0, n2i = n0, data = raw, method = "EE")$I2 / 100
  }))
  for (method in c("REML", "DL", "PM", "EE", "MH", "knha", "adhoc")) {
    keep(name, paste0("measures_", tolower(method)), unlist(lapply(c("RR", "RD", "OR"), function(measure) {
      counts <- with(raw, list(measure = measure, ai = events1, n1i = n1, ci = events0, n2i = n0))
      how <- if (method %in% c("knha", "adhoc")) list(test = method) else list(method = method)
      m <- if (method == "MH") suppressWarnings(do.call(rma.mh, counts)) else do.call(rma, c(counts, how, list(control = exact)))
      (if (measure == "RD") identity else exp)(c(coef(m), m$ci.lb, m$ci.ub))
    })))
  }
  if (name == "bcg") {
    keep(name, "cumulative", cumul(fit, order = d$year)$estimate)
    pooled <- rma.mh(ai = events1, n1i = n1, ci = events0, n2i = n0, data = d, measure = "RR")
    parts <- lapply(split(d, d$allocation), function(part) {
      rma.mh(ai = events1, n1i = n1, ci = events0, n2i = n0, data = part, measure = "RR")
    })
    keep(name, "mh_subgroups", rma(sapply(parts, coef), sei = sapply(parts, `[[`, "se"), method = "EE")$QE)
    keep(name, "mh", c(pooled$QE, weights(pooled) / 100))
  }
  if (name %in% c("bcg", "linde2005")) {
    by <- if (name == "bcg") d$allocation else d$major
    parts <- lapply(split(d, by), function(part) rma(yi, vi, data = part, control = exact))
    between <- rma(sapply(parts, coef), sei = sapply(parts, `[[`, "se"), method = "EE")
    keep(name, "subgroups", c(sapply(parts, coef), sapply(parts, `[[`, "tau2"), between$QE, between$QEp))
    terms <- if (name == "bcg") ~ allocation + latitude else ~ major + year
    for (method in c("REML", "DL", "PM")) {
      m <- rma(yi, vi, mods = terms, data = d, method = method, test = "knha", control = exact)
      keep(name, paste0("regression_", tolower(method)), c(coef(m), m$se, m$tau2, m$QE, m$QMp))
    }
  }
}
write.csv(do.call(rbind, rows), "tests/reference/metafor.csv", row.names = FALSE, quote = FALSE)
