# The peer of risk_score.py, on the same simulated data.
if (!suppressMessages(require("InformativeCensoring", quietly = TRUE))) quit()
set.seed(1)
columns <- col.headings(has.event = "event", time = "time", Id = "id", arm = "arm", DCO.time = "end", to.impute = "all")

each <- function(name, model, ...) {
  data <- transform(read.csv(name), arm = factor(arm), end = max(time), all = TRUE)
  options <- NN.options(NN = 10, w.censoring = 0.2)
  impute <- function() {
    ScoreImpute(data, model, col.control = columns, NN.control = options, m = 5, bootstrap.strata = data$arm, ...)
  }
  system.time(suppressWarnings(impute()))[["elapsed"]] / 5
}

cat("kmi", each("fixed.csv", ~ z1 + z2 + z3 + z4 + z5), "\n")
visits <- MakeTimeDepScore(read.csv("visits.csv"), Id = "id", time.start = "start", time.end = "stop")
cat("visits", each("followed.csv", ~ marker + z3 + z4, time.dep = visits), "\n")
