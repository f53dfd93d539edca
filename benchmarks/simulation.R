# The peer of simulation.py: three replicates of the same design.
if (!suppressMessages(require("InformativeCensoring", quietly = TRUE))) quit()
library(survival)
set.seed(1)
one <- function(gamma) {
  z <- sample(3, 1000, TRUE, c(0.5, 0.3, 0.2))
  failure <- rexp(1000, c(0.03, 0.05, 0.09)[z])
  censoring <- pmin(rexp(1000, 0.3), 3)
  data <- data.frame(time = pmin(failure, censoring), event = as.integer(failure <= censoring), z = factor(z))
  coxph(Surv(time, event) ~ z, data)
  summary(ImputeStat(gammaImpute(Surv(time, event) ~ z, data, m = 10, gamma.factor = gamma, DCO.time = 3)))
}
cat("replicate", system.time(for (gamma in c(-1, 2, 4)) suppressWarnings(one(gamma)))[["elapsed"]] / 3, "\n")
