# A simulated study with exact, left-, right- and interval-censored rows, and what survival and icenReg make of it.
library(survival)
library(icenReg)

set.seed(1)
n <- 200
study <- data.frame(arm = rep(0:1, n / 2), x = round(rnorm(n), 2), site = sample(c("a", "b"), n, TRUE),
                    weight = round(runif(n, 0.5, 2), 2))
failure <- 10 * (rexp(n) / exp(-0.5 * study$arm + 0.4 * study$x))^(1 / 1.3)
for (i in 1:n) {
  visits <- round(cumsum(runif(sample(2:8, 1), 1, 3 + 3 * study$arm[i])), 1)
  study$left[i] <- if (any(visits < failure[i])) max(visits[visits < failure[i]]) else NA
  study$right[i] <- if (any(visits >= failure[i])) min(visits[visits >= failure[i]]) else NA
  if (i %% 7 == 0 && !is.na(study$right[i])) study$left[i] <- study$right[i] <- round(failure[i], 2) + 0.005
}
write.csv(study, "simulated_visits.csv", row.names = FALSE, na = "")

aft <- function(dist) {
  fit <- survreg(Surv(left, right, type = "interval2") ~ arm + x, study, dist = dist,
                 control = survreg.control(rel.tolerance = 1e-13))
  list(estimate = unname(coef(fit)), error = unname(sqrt(diag(vcov(fit)))[1:3]), scale = fit$scale,
       log_likelihood = fit$loglik[2])
}
closed <- transform(study, left = ifelse(is.na(left), 0, left), right = ifelse(is.na(right), Inf, right))
cox <- function(weights) {
  fit <- ic_sp(cbind(left, right) ~ arm + x, closed, weights = weights, B = c(0, 1),
               controls = makeCtrls_icsp(maxIter = 1e5))
  list(estimate = unname(coef(fit)), log_likelihood = fit$llk)
}
curve <- function(rows) {
  fit <- ic_np(as.matrix(rows[c("left", "right")]), maxIter = 1e5, tol = 1e-14, B = c(0, 1))
  ends <- fit$T_bull_Intervals[2, ]
  list(time = ends[is.finite(ends)], survival = (1 - cumsum(fit$p_hat))[is.finite(ends)])
}
distributions <- c("weibull", "exponential", "lognormal", "loglogistic")
jsonlite::write_json(list(aft = sapply(distributions, aft, simplify = FALSE), cox = cox(NULL),
                          weighted_cox = cox(closed$weight), curves = unname(lapply(split(closed, closed$arm), curve))),
                     "visits.json", digits = NA, auto_unbox = TRUE)
