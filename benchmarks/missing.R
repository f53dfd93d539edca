# The peer of missing.py.
suppressMessages({library(survival); library(smcfcs)})
set.seed(1)
pbc <- read.csv("pbc.csv")
m <- read.csv("size.csv")$m
pbc$stage <- factor(pbc$stage)
model <- "Surv(time, died) ~ age + log_bili + albumin + log_chol + log_copper + hepato + stage"
method <- c(log_chol = "norm", log_copper = "norm", hepato = "logreg", stage = "mlogit")[names(pbc)]
seconds <- system.time({
  invisible(capture.output(sets <- suppressWarnings(smcfcs(pbc, "coxph", model, ifelse(is.na(method), "", method), m = m))))
  fits <- lapply(sets$impDatasets, function(set) coxph(as.formula(model), set))
})[["elapsed"]]
estimates <- sapply(fits, coef)
between <- apply(estimates, 1, var)
total <- rowMeans(sapply(fits, function(fit) diag(vcov(fit)))) + (1 + 1 / m) * between
cat("smcfcs", seconds, "\n")
places <- seq_along(between) - 1
cat(sprintf("estimate%d %.6g\nstd_error%d %.6g\nmc_error%d %.6g\n", places, rowMeans(estimates), places, sqrt(total), places, sqrt(between / m)), sep = "")
