# Has R write invented frames, each beside its own dump of their values. Needs bit64, data.table,
# haven and tibble, and a UTF-8 locale.
#
#   Rscript write.R               writes the small set that is kept here
#   Rscript write.R FOLDER 30     writes every frame, and 30 random ones, in every way
#
# With R_FILES=FOLDER in the environment, tests/files/test_against_r.py reads that folder instead.
arguments <- commandArgs(trailingOnly = TRUE)
folder <- if (length(arguments)) arguments[1] else "."
set.seed(1)

doubles <- function(n) {
  special <- c(NA, 0, -1, 1e5, 1e-4, 123456.7, 1e15, 2024011500000011, 0.1 + 0.2, 1 / 3, Inf, -Inf)
  drawn <- signif(rnorm(n) * 10^sample(-8:17, n, TRUE), sample(1:15, n, TRUE))
  sample(c(special, drawn), n)
}
gaps <- function(x) { x[sample(length(x), length(x) %/% 5)] <- NA; x }
draw <- function(values, n) gaps(values[sample(length(values), n, TRUE)])
words <- c("Malm\u00f6", "\u65e5\u672c", "a \"b\"\\c", "tab\there", "two\nlines", "007", "\U0001F600")

kinds <- list(
  logical = function(n) draw(c(TRUE, FALSE), n),
  integer = function(n) draw(c(-2147483647L, 0L, 100000L, 2147483647L), n),
  double = doubles,
  sequence = function(n) seq_len(n),
  downwards = function(n) (3e9 + n):(3e9 + 1),
  sorted = function(n) sort(runif(n)),
  text = function(n) draw(words, n),
  latin1 = function(n) iconv(draw(c("Malm\u00f6", "Z\u00fcrich"), n), "UTF-8", "latin1"),
  unmarked = function(n) { x <- draw(words, n); Encoding(x) <- "unknown"; x },
  deferred_double = function(n) as.character(doubles(n)),
  deferred_integer = function(n) as.character(draw(c(100000L, -5L, 1200000L), n)),
  deferred_sequence = function(n) as.character(99998L:(99997L + n)),
  factor = function(n) factor(draw(words[1:3], n), levels = words[3:1]),
  ordered = function(n) factor(draw(1:3, n), levels = 3:1, ordered = TRUE),
  date = function(n) draw(as.Date(c("0100-03-01", "1582-10-10", "1969-12-31", "9999-12-31")), n),
  idate = function(n) data.table::as.IDate(gaps(as.Date("2020-02-27") + seq_len(n))),
  moment = function(n) .POSIXct(gaps(round(runif(n, -9e9, 2e10)) + 0.25), "UTC"),
  zoned = function(n) .POSIXct(gaps(round(runif(n, 1e9, 2e9))), "Europe/Oslo"),
  duration = function(n) as.difftime(gaps(round(runif(n, 0, 900), 1)), units = "days"),
  long = function(n) draw(bit64::as.integer64(c("9007199254740993", "-9007199254740992", "7")), n),
  labelled = function(n) haven::labelled(draw(c(1, 2), n), c(yes = 1, no = 2)),
  scaled = function(n) matrix(doubles(n)),
  as_is = function(n) I(draw(words, n))
)
frame_of <- function(names, n) {
  columns <- lapply(kinds[names], function(make) make(n))
  structure(columns, class = "data.frame", row.names = c(NA, -n))
}

# Each is made anew, since dumping a frame makes R write out its deferred strings.
frames <- list(
  every = function() frame_of(names(kinds), 20L),
  tibble = function() tibble::as_tibble(frame_of(c("text", "date", "deferred_double"), 8L)),
  data_table = function() data.table::as.data.table(frame_of(c("long", "factor", "idate"), 8L)),
  empty = function() frame_of(c("integer", "text", "factor", "date"), 3L)[0, ],
  some_rows = function() frame_of(c("double", "ordered", "zoned"), 9L)[c(7, 2), ]
)
ways <- expand.grid(
  type = c("rds", "rda"), version = 2:3, coding = c("binary", "text", "hexadecimal"),
  packing = c("none", "gzip", "bzip2", "xz"), stringsAsFactors = FALSE
)
kept <- list(every = c(2, 7, 12, 15, 17, 28, 34, 45), tibble = 15, data_table = 16, empty = 15,
             some_rows = 13)
for (i in seq_len(if (length(arguments) > 1) as.integer(arguments[2]) else 0)) {
  frames[[paste0("random", i)]] <- function() frame_of(sample(names(kinds), 6), sample(1:300, 1))
}

dumped <- function(name, x) {
  kind <- "text"
  if (inherits(x, "integer64")) {
    kind <- "integer"
    value <- bit64::as.character.integer64(x)
  } else if (inherits(x, "haven_labelled")) {
    value <- as.character(haven::as_factor(x))
  } else if (inherits(x, c("Date", "POSIXct"))) {
    kind <- "moment"
    value <- format(x, "%Y %m %d %H %M %OS2")
  } else if (is.factor(x) || is.character(x)) {
    value <- enc2utf8(as.character(x))
  } else {
    kind <- "number"
    value <- sprintf("%a", as.numeric(x))
  }
  value[is.na(x)] <- ""
  data.frame(column = rep(name, length(x)), kind = rep(kind, length(x)), value = value)
}

for (name in names(frames)) {
  patients <- frames[[name]]()
  for (i in if (length(arguments)) seq_len(nrow(ways)) else kept[[name]]) {
    way <- ways[i, ]
    path <- file.path(folder, paste0(paste(c(name, way[-1]), collapse = "-"), ".", way$type))
    options <- list(
      file = path, version = way$version, compress = if (way$packing == "none") FALSE else way$packing,
      ascii = c(binary = FALSE, text = TRUE, hexadecimal = NA)[[way$coding]]
    )
    if (way$type == "rds") do.call(saveRDS, c(list(patients), options))
    if (way$type == "rda") do.call(save, c(list(list = "patients"), options))
  }
  values <- do.call(rbind, Map(dumped, names(patients), patients))
  write.csv(values, file.path(folder, paste0(name, ".csv")), row.names = FALSE, fileEncoding = "UTF-8")
}

trial <- data.frame(arm = rep(c("Placebo", "Drug"), each = 10), died = rep(c(1, 0, 1, 0), c(4, 6, 2, 8)))
if (!length(arguments)) haven::write_sas(trial, "trial.sas7bdat")
