# What survival makes of weighted Kaplan-Meier curves, on the simulated registry that competing.R writes.
library(survival)

times <- c(3, 8, 15)
curves <- function(fit) {
  at <- summary(fit, times = times)
  list(estimate = at$surv, error = at$std.err)
}
registry <- read.csv("simulated_registry.csv")
intervals <- read.csv("simulated_registry_intervals.csv")
plain <- survfit(Surv(time, cause > 0) ~ arm, registry, weights = weight, robust = TRUE)
late <- survfit(Surv(entry, time, cause > 0) ~ arm, registry, weights = weight, id = id, robust = TRUE)
split <- survfit(Surv(entry, time, cause > 0) ~ arm, intervals, weights = weight, id = id, robust = TRUE)
counted <- survfit(Surv(time, cause > 0) ~ arm, registry[rep(registry$id, registry$count), ])
jsonlite::write_json(list(times = times, plain = curves(plain), late = curves(late), split = curves(split),
                          counted = curves(counted)), "weighted_curves.json", digits = NA, pretty = TRUE)
