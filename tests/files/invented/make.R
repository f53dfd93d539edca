# Writes the invented files in this folder. Run it from here: Rscript make.R
suppressMessages({library(haven); library(bit64); library(survival)})

berlin <- c("2020-01-01 00:00:00", "2020-07-01 00:30:00", NA)
types <- data.frame(
  id = as.integer64(c("9007199254740993", "-9007199254740995", NA)),
  weeks = as.difftime(c(1, 2.5, NA), units = "weeks"),
  hours = as.difftime(c(6, 36, NA), units = "hours"),
  clock = hms::hms(c(60, 90000, NA)),
  day = structure(c(18262L, 2932896L, NA), class = c("IDate", "Date")),
  instant = as.POSIXct(berlin, tz = "Europe/Berlin"),
  stage = factor(c("II", "I", NA), levels = c("III", "II", "I"), ordered = TRUE),
  with_na = addNA(factor(c("b", "a", NA))),
  text = as.character(c(0.1 + 0.2, 7, NA)),
  count = c(1L, 2L, NA)
)
types$fields <- as.POSIXlt(berlin, tz = "Europe/Berlin")
types$age <- labelled_spss(c(50, 99, -2), c(Refused = 99), na_values = 99, na_range = c(-9, -1))
types$status <- labelled(c(0, 1, tagged_na("a")), c(Alive = 0, Dead = 1, Lost = tagged_na("a")))
types$z <- scale(c(1, 2, 3))
types$m <- matrix(1:6, 3)
types$y <- Surv(c(5, 6, 7), c(2, 1, 2))
types$inner <- data.frame(a = c("p", "q", "r"), b = c(TRUE, FALSE, NA))
types$listed <- list(1.5, NULL, 3)
saveRDS(tibble::as_tibble(types), "types.rds")

odd <- data.frame(x = 1:3, x = 4:6, check.names = FALSE)
odd <- structure(c(odd, list(
  ragged = list(1:2, 3, 4),
  y = Surv(c(1, 2, NA), c(2, NA, 3), type = "interval2"),
  local = structure(c(1577833200, 1593554400, NA), class = c("POSIXct", "POSIXt"), tzone = ""),
  place = c(rawToChar(as.raw(c(0x5a, 0xfc, 0x72, 0x69, 0x63, 0x68))), "a", "b")
)), class = "data.frame", row.names = 1:3)
saveRDS(odd, "odd.rds")
saveRDS(list(ADSL = data.frame(AGE = c(50, 60)), ADTTE = data.frame(AVAL = 1:3)), "list.rds", compress = "xz")

shown <- function(x, format) structure(x, format.sas = format)
write_sas(data.frame(
  month = shown(c(21915, NA), "MONYY"), moment = shown(c(21915.5 * 86400, NA), "DTDATE"),
  span = shown(c(30 * 3600, NA), "TIME"), special = c(1, tagged_na("A"))
), "formats.sas7bdat")
write_xpt(data.frame(special = c(0, tagged_na("A"), tagged_na("Z"))), "special.xpt", version = 5)
write_sav(data.frame(
  arm = labelled(c(2, 1, 2), c(Placebo = 1, Drug = 2)),
  age = labelled_spss(c(50, 99, -2), c(Refused = 99), na_values = 99, na_range = c(-9, -1)),
  site = labelled_spss(c("n", "s", "x"), c(North = "n", South = "s"), na_values = "x"),
  day = as.Date(c("2020-01-01", "1950-06-30", NA)), clock = hms::hms(c(60, 90000, NA))
), "labels.sav")
