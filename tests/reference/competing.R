# What survival, cmprsk and etm make of mgus2, and of an invented registry with late entry and weights.
library(survival)
library(cmprsk)
library(etm)

set.seed(1)
n <- 240
registry <- data.frame(id = 1:n, arm = sample(c("a", "b", "c"), n, TRUE), site = sample(1:2, n, TRUE),
                       x = round(rnorm(n), 2), weight = round(runif(n, 0.3, 3), 2), count = sample(1:3, n, TRUE))
latent <- cbind(rexp(n, 0.04 * registry$site), rexp(n, 0.06 * exp(0.5 * registry$x + 0.4 * (registry$arm == "b"))),
                rexp(n, 0.05 * exp(-0.3 * registry$x)), rexp(n, 0.02))
registry$cause <- apply(latent, 1, which.min) - 1
registry$exact_entry <- round(runif(n, 0, 6) * (runif(n) < 0.7), 5)
registry$exact <- round(registry$exact_entry + apply(latent, 1, min), 5)
registry$entry <- floor(registry$exact_entry)
registry$time <- ceiling(registry$exact)
write.csv(registry, "simulated_registry.csv", row.names = FALSE, quote = FALSE)

# Each subject's follow-up in two rows where it is long enough, with a new covariate and weight in the second.
long <- registry$time - registry$entry >= 2
middle <- (registry$entry + registry$time) %/% 2
intervals <- rbind(transform(registry, time = ifelse(long, middle, time), cause = ifelse(long, 0, cause)),
                   transform(registry, entry = middle, x = x + id %% 3 - 1)[long, ])
intervals <- intervals[order(intervals$id, intervals$time), c("id", "arm", "site", "x", "weight", "entry", "time", "cause")]
write.csv(intervals, "simulated_registry_intervals.csv", row.names = FALSE, quote = FALSE)

data <- list(registry = registry, registry_intervals = intervals, repeated = registry[rep(1:n, registry$count), ],
             mgus2 = transform(mgus2, time = ifelse(pstat == 1, ptime, futime), cause = ifelse(pstat == 1, 1, 2 * death)))
data$repeated$id <- seq_len(nrow(data$repeated))
ours <- function(times, right) sprintf("Competing(%s, cause) ~ %s", times, right)
theirs <- function(times, right) as.formula(sprintf("Surv(%s, factor(cause)) ~ %s", times, right))
# The repeated rows stand for the registry with `count` as a frequency weight.
case <- function(name, clock, right, options, ...) {
  if (name == "repeated") options <- c(options, weights = "count", weight_type = "frequency")
  list(data = sub("repeated", "registry", name), formula = ours(clock, right), options = c(options, list(id = "id")), ...)
}

curves <- function(name, times, right, at, weights = NULL, interval = "log-log") {
  d <- data[[name]]
  d$w <- if (is.null(weights)) 1 else d[[weights]]
  formula <- theirs(times, right)
  environment(formula) <- environment()
  fit <- survfit(formula, d, weights = w, id = id, conf.type = interval)
  found <- summary(fit, times = at)
  # By group, then cause, then time.
  flat <- function(values) unlist(lapply(split(seq_along(found$time), (seq_along(found$time) - 1) %/% length(at)),
                                         function(rows) c(values[rows, -1])), use.names = FALSE)
  case(name, times, right, c(list(interval = interval), weights = weights), times = at, estimate = flat(found$pstate),
       std_error = flat(found$std.err), conf_low = flat(found$lower), conf_high = flat(found$upper))
}

greenwood <- function(times, at) {
  columns <- strsplit(times, ", ")[[1]]
  moves <- matrix(FALSE, 4, 4)
  moves[1, -1] <- TRUE
  d <- data.frame(id = 1:n, from = 0, to = ifelse(registry$cause == 0, "cens", registry$cause),
                  entry = registry[[columns[1]]], exit = registry[[columns[2]]])
  fit <- etm(d, as.character(0:3), moves, "cens", s = 0)
  each <- function(read) c(sapply(1:3, function(k) read(fit, paste(0, k), at)))
  case("registry", times, "1", list(robust = FALSE), times = at, estimate = each(trprob), std_error = sqrt(each(trcov)))
}

greenwood_by_site <- function(at) {
  fit <- etmCIF(Surv(entry, time, cause != 0) ~ site, registry, etype = cause, failcode = 3)
  each <- function(read) c(sapply(seq_along(unique(registry$site)), function(g) sapply(1:3, function(k) read(fit[[g]], paste(0, k), at))))
  case("registry", "entry, time", "site", list(robust = FALSE), times = at, estimate = each(trprob), std_error = sqrt(each(trcov)))
}

gray <- function(name, time, group, stratum = NULL, rho = 0) {
  d <- data[[name]]
  tests <- cuminc(d[[time]], d$cause, d[[group]], if (is.null(stratum)) rep(1, nrow(d)) else d[[stratum]], rho = rho)$Tests
  right <- paste0(group, if (!is.null(stratum)) sprintf(" + strata(%s)", stratum))
  list(data = name, formula = ours(time, right), rho = rho, tests = unname(tests))
}

by_crr <- function(name, time, right, cause) {
  d <- data[[name]]
  fit <- crr(d[[time]], d$cause, model.matrix(as.formula(paste("~", right)), d)[, -1], failcode = cause, gtol = 1e-12, maxiter = 50)
  case(name, time, right, list(cause = cause), estimate = unname(fit$coef), covariance = fit$var)
}

control <- coxph.control(eps = 1e-12, toler.chol = 1e-13)
by_finegray <- function(name, times, right, cause) {
  d <- data[[name]]
  formula <- theirs(times, paste(right, "+ id", if (grepl("strata", right)) "+ site"))
  long <- finegray(formula, d, etype = as.character(cause), id = id)
  fit <- coxph(as.formula(paste("Surv(fgstart, fgstop, fgstatus) ~", right)), long, weights = fgwt, cluster = id,
               ties = "breslow", control = control)
  case(name, times, right, list(cause = cause), estimate = unname(coef(fit)), covariance = unname(vcov(fit)))
}

specific <- function(name, times, right, cause) {
  fit <- coxph(as.formula(sprintf("Surv(%s, cause == %d) ~ %s", times, cause, right)), data[[name]], control = control)
  case(name, times, right, list(cause = cause), estimate = unname(coef(fit)), covariance = unname(vcov(fit)))
}

months <- c(12, 60, 120, 240, 360)
years <- c(6, 8, 11, 15)
jsonlite::write_json(list(
  curves = list(
    mgus2 = curves("mgus2", "time", "sex", months),
    mgus2_log = curves("mgus2", "time", "1", months, interval = "log"),
    mgus2_plain = curves("mgus2", "time", "1", months, interval = "plain"),
    weighted = curves("registry", "time", "site", years, "weight"),
    late = curves("registry", "entry, time", "site", years),
    late_untied = curves("registry", "exact_entry, exact", "1", years),
    late_weighted = curves("registry", "entry, time", "site", years, "weight"),
    late_counted = curves("repeated", "entry, time", "site", years),
    intervals = curves("registry_intervals", "entry, time", "site", years, "weight"),
    moving = curves("registry_intervals", "entry, time", "I(x > 0)", years, "weight"),
    etm = greenwood("entry, time", years),
    etm_untied = greenwood("exact_entry, exact", years),
    etm_by_site = greenwood_by_site(years)
  ),
  gray = list(
    mgus2 = gray("mgus2", "time", "sex"),
    tied = gray("registry", "time", "arm"),
    untied = gray("registry", "exact", "arm"),
    strata = gray("registry", "time", "arm", "site"),
    rho = gray("registry", "time", "arm", "site", 1.5)
  ),
  fine_gray = list(
    mgus2_malignancy = by_crr("mgus2", "time", "age + sex", 1),
    mgus2_death = by_crr("mgus2", "time", "age + sex", 2),
    tied = by_crr("registry", "time", "arm + x", 1),
    untied = by_crr("registry", "exact", "arm + x", 2),
    counted = by_crr("repeated", "time", "arm + x", 1),
    late = by_finegray("registry", "entry, time", "arm + x", 1),
    late_untied = by_finegray("registry", "exact_entry, exact", "arm + x", 2),
    late_strata = by_finegray("registry", "entry, time", "arm + x + strata(site)", 1),
    late_counted = by_finegray("repeated", "entry, time", "arm + x", 1),
    late_intervals = by_finegray("registry_intervals", "entry, time", "arm + x", 1)
  ),
  cox = list(
    mgus2_malignancy = specific("mgus2", "time", "age + sex", 1),
    mgus2_death = specific("mgus2", "time", "age + sex", 2),
    intervals = specific("registry_intervals", "entry, time", "arm + x", 3)
  )
), "competing.json", digits = I(12), auto_unbox = TRUE)
