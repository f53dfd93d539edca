# Records smcfcs's pooled Cox model on the PBC trial's 312 patients, with the gaps that test_smcfcs.py makes.
suppressMessages({library(survival); library(smcfcs)})
set.seed(1)
m <- 100
trial <- with(pbc[1:312, ], data.frame(
  time, died = 1 * (status == 2), age, log_bili = log(bili), albumin,
  log_chol = ifelse(id %% 4 == 0, NA, log(chol)),
  log_copper = ifelse(id %% 4 == 0, NA, log(copper)),
  hepato = ifelse(id %% 5 == 0, NA, hepato),
  stage = factor(ifelse(id %% 7 == 0, NA, pmax(stage, 2)))
))
model <- "Surv(time, died) ~ age + log_bili + albumin + log_chol + log_copper + hepato + stage"
method <- c("", "", "", "", "", "norm", "norm", "logreg", "mlogit")
invisible(capture.output(sets <- suppressWarnings(smcfcs(trial, "coxph", model, method, m = m))))
fits <- lapply(sets$impDatasets, function(set) coxph(as.formula(model), set))
estimates <- unname(sapply(fits, coef))
between <- apply(estimates, 1, var)
within <- rowMeans(unname(sapply(fits, function(fit) diag(vcov(fit)))))
jsonlite::write_json(list(
  estimate = rowMeans(estimates), std_error = sqrt(within + (1 + 1 / m) * between), mc_error = sqrt(between / m)
), "smcfcs.json", digits = I(5), pretty = TRUE)
