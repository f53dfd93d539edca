# What survreg and rms::bj make of PBC, and of the simulated data that survival.R writes.
library(survival)
data <- list(pbc = transform(survival::pbc[1:312, ], year = 1974 + id %% 11), tied = read.csv("simulated_tied.csv"))

aft <- function(name, formula, dist) {
  fit <- survreg(as.formula(formula), data[[name]], dist = dist, control = survreg.control(rel.tolerance = 1e-13))
  list(data = name, formula = formula, dist = dist, estimate = unname(coef(fit)), scale = fit$scale,
       covariance = unname(vcov(fit)), log_likelihood = fit$loglik[2])
}

fits <- list()
for (dist in c("weibull", "exponential", "lognormal", "loglogistic")) {
  fits[[paste0("pbc_", dist)]] <- aft("pbc", "Surv(time, status == 2) ~ year + log(bili) + sex", dist)
  fits[[paste0("tied_", dist)]] <- aft("tied", "Surv(time, event) ~ x + grade", dist)
}

# bj keeps an earlier iteration's imputed value for a censored subject whose residual later becomes the largest.
# Its answer is then near a fixed point of the iteration and not at one, which `stale` marks.
lines <- list()
for (event in c("status == 2", "status > 0", "id %% 4 > 0", "id %% 3 > 0")) {
  for (terms in c("log(bili)", "age + albumin", "age + log(bili) + albumin")) {
    formula <- paste0("Surv(time, ", event, ") ~ ", terms)
    control <- list(eps = 1e-14, iter.max = 500, max.cycle = 30)
    printed <- capture.output(fit <- rms::bj(as.formula(formula), data$pbc, control = control, y = TRUE))
    if (length(printed)) next
    largest <- which.max(log(data$pbc$time) - fit$linear.predictors)
    stale <- abs(fit$y.imputed[largest] - log(data$pbc$time[largest])) > 1e-9
    lines[[length(lines) + 1]] <- list(formula = gsub("%%", "%", formula), estimate = unname(coef(fit)), stale = stale)
  }
}
jsonlite::write_json(list(aft = fits, buckley_james = lines), "regression.json", digits = I(12), auto_unbox = TRUE)
