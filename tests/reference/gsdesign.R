# Writes gsdesign.csv. From the project's root: Rscript tests/reference/gsdesign.R
plans <- merge(
  data.frame(
    measure = c("rd", "rd", "rd", "rd", "rr", "rr", "rr", "or", "or", "or"),
    value = c(0, -0.02, 0, -0.1, 1, 0.9, 1, 1, 0.8, 1),
    margin = c(0.05, 0.1, 0.02, 0, 1.5, 1.25, 1.1, 1.5, 1.3, 2),
    baseline = c(0.1, 0.4, 0.03, 0.3, 0.1, 0.3, 0.7, 0.2, 0.5, 0.9)
  ),
  data.frame(ratio = c(1, 2, 0.5), power = c(0.8, 0.9, 0.8))
)
plans$total <- do.call(mapply, c(plans, FUN = function(measure, value, margin, baseline, ratio, power) {
  odds <- value * baseline / (1 - baseline)
  risk1 <- switch(measure, rd = baseline + value, rr = baseline * value, or = odds / (1 + odds))
  gsDesign::nBinomial(
    p1 = risk1, p2 = baseline, alpha = 0.025, beta = 1 - power, ratio = 1 / ratio,
    delta0 = if (measure == "rd") margin else log(margin),
    scale = switch(measure, rd = "Difference", rr = "RR", or = "OR")
  )
}))
write.csv(plans, "tests/reference/gsdesign.csv", row.names = FALSE, quote = FALSE)
