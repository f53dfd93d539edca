# A simulated cohort with confounding and two causes, and the standardised risks that riskRegression::ate finds in it.
library(survival)
library(prodlim)
library(riskRegression)

set.seed(1)
n <- 3000
cohort <- data.frame(x = round(rnorm(n), 2), z = rbinom(n, 1, 0.4))
cohort$arm <- rbinom(n, 1, plogis(0.8 * cohort$x - 0.5 * cohort$z))
first <- rexp(n, 0.06 * exp(0.6 * cohort$x + 0.3 * cohort$z - 0.3 * cohort$arm))
second <- rexp(n, 0.03 * exp(-0.3 * cohort$x + 0.2 * cohort$arm))
cohort$time <- pmin(first, second, runif(n, 2, 25))
cohort$cause <- (cohort$time == first) + 2 * (cohort$time == second)
cohort$time <- round(cohort$time, 7)
write.csv(cohort, "simulated_confounded.csv", row.names = FALSE)

cohort <- transform(cohort, arm = factor(arm), event = 1 * (cause > 0))
risks <- function(model, ...) {
  found <- ate(model, treatment = "arm", data = cohort, times = 8, verbose = FALSE, ...)
  list(estimate = c(found$meanRisk$estimate, found$diffRisk$estimate), error = c(found$meanRisk$se, found$diffRisk$se))
}
jsonlite::write_json(list(
  any_cause = risks(coxph(Surv(time, event) ~ x + z + strata(arm), cohort, x = TRUE), cause = 1),
  first_cause = risks(CSC(Hist(time, cause) ~ x + z + strata(arm), cohort), cause = 1)
), "adjusted.json", digits = NA)
