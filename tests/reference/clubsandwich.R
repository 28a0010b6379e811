# Writes clubsandwich.csv from clusters.csv: CR2 errors and Satterthwaite df of log RR.
library(clubSandwich)
clusters <- read.csv("clusters.csv")
patients <- clusters[rep(seq_len(nrow(clusters)), clusters$n), ]
patients$y <- as.numeric(sequence(clusters$n) <= patients$y)
models <- list(
  binomial = glm(y ~ a, binomial("log"), patients, epsilon = 1e-14),
  poisson = glm(y ~ a, poisson, patients, epsilon = 1e-14),
  poisson_strata = glm(y ~ a + factor(stratum), poisson, patients, epsilon = 1e-14)
)
rows <- lapply(names(models), function(name) {
  test <- coef_test(models[[name]], "CR2", cluster = patients$cluster, coefs = "a")
  data.frame(model = name, log_rr = test$beta, std_error = test$SE, df = test$df_Satt)
})
write.csv(do.call(rbind, rows), "clubsandwich.csv", row.names = FALSE, quote = FALSE)
