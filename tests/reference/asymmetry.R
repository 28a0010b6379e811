# Writes asymmetry.csv. From the project's root: Rscript tests/reference/asymmetry.R
suppressMessages(library(meta))
files <- file.path("datasets", paste0(c("bcg", "egger2001", "hine1989", "linde2005", "nielweise2007"), ".csv"))
rows <- lapply(c(files, "tests/reference/axfors2021.csv"), function(file) {
  review <- metabin(events1, n1, events0, n0, data = read.csv(file), sm = "OR", method = "Inverse")
  do.call(rbind, lapply(c("Egger", "Peters", "Harbord"), function(test) {
    found <- suppressWarnings(metabias(review, method.bias = test, k.min = 3))
    data.frame(data = sub(".csv", "", basename(file)), test, statistic = found$statistic, df = found$df, p_value = found$pval)
  }))
})
write.csv(do.call(rbind, rows), "tests/reference/asymmetry.csv", row.names = FALSE, quote = FALSE)
