# The peers of gamma_sweep.py, on the same simulated trial.
library(survival)
trial <- read.csv("trial.csv", stringsAsFactors = TRUE)
model <- Surv(time, event) ~ age + drinks + moved

x <- model.matrix(~ age + drinks + moved, trial)[, -1]
y <- Surv(trial$time, trial$event)
control <- coxph.control()
fits <- function() for (k in 1:3000) coxph.fit(x, y, NULL, NULL, NULL, control, NULL, "efron", NULL, resid = FALSE)
cat("coxph_fit", median(replicate(3, system.time(fits())[["elapsed"]])), "\n")

if (suppressMessages(requireNamespace("InformativeCensoring", quietly = TRUE))) {
  set.seed(1)
  pooled <- function(gamma, m) {
    imputed <- InformativeCensoring::gammaImpute(model, trial, m = m, gamma.factor = gamma, DCO.time = 1095)
    summary(InformativeCensoring::ImputeStat(imputed))
  }
  invisible(suppressWarnings(pooled(0, 2)))
  gammas <- c(-3, 1, 5, 10)
  seconds <- system.time(for (gamma in gammas) suppressWarnings(pooled(gamma, 5)))[["elapsed"]]
  cat("imputations", 5 * length(gammas), "\n")
  cat("per_imputation", seconds / (5 * length(gammas)), "\n")
}
