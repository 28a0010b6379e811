# Writes the .rds and .rda files here, which hold invented patients.
trial <- data.frame(
  arm = factor(rep(c("Placebo", "Drug"), each = 10), levels = c("Placebo", "Drug")),
  died = rep(c(TRUE, FALSE, TRUE, FALSE), c(4, 6, 2, 8)),
  age = c(NA, 41:59),
  site = c("Malm\u00f6", NA, rep("Lund", 18)),
  seen = as.Date("2020-02-28") + 0:19
)
trial$smoker <- structure(
  c(9, rep(c(1, 2), length.out = 19)),
  labels = c(yes = 1, no = 2), na_values = 9,
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
trial$stage <- addNA(factor(rep(c("low", NA), 10)))
# As bit64 stores 3,000,000,000 and NA.
bits <- as.raw(c(0x00, 0x5e, 0xd0, 0xb2, 0, 0, 0, 0, rep(0, 7), 0x80))
trial$cost <- structure(rep(readBin(bits, "double", 2, endian = "little"), 10), class = "integer64")
trial$sex <- structure(
  rep(c("M", "F"), 10), labels = c(Male = "M", Female = "F"),
  class = c("haven_labelled", "vctrs_vctr", "character")
)
saveRDS(trial, "trial.rds")
sites <- data.frame(site = "Lund", beds = 300)
double_it <- function(x) 2 * x
save(trial, double_it, sites, file = "workspace.rda", compress = "xz")
twice <- data.frame(arm = rep(0:1, 2), died = c(0, 1, 1, 0), died = 1, check.names = FALSE)
saveRDS(twice, "twice.rds")
patients <- data.frame(id = 1:20, died = c(0, 1, 1, 0), note = c("a \"b\"\\", "Malm\u00f6"))
patients$code <- as.character(patients$id)
fit <- glm(died ~ id, binomial, patients)
bytes <- as.raw(1:3)
save(fit, bytes, patients, file = "with_model.rda", compress = "xz")
save(fit, bytes, patients, file = "as_text.rda", ascii = TRUE, compress = "xz")
saveRDS(structure(list(id = 1:2e9), class = "data.frame", row.names = c(NA, -2e9)), "sequence.rds")
