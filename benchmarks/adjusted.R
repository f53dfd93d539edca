# The peer of adjusted.py.
suppressMessages({library(survival); library(riskRegression)})
cohort <- transform(read.csv("cohort.csv"), arm = factor(arm))
seconds <- system.time({
  fit <- coxph(Surv(time, event) ~ x0 + x1 + x2 + strata(arm), cohort, x = TRUE)
  found <- ate(fit, treatment = "arm", data = cohort, times = 1, cause = 1, verbose = FALSE)$diffRisk
})[["elapsed"]]
cat(sprintf("ate %g\nestimate %.12g\nstd_error %.12g\n", seconds, found$estimate, found$se))
