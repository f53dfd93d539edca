# Writes two simulated data sets, and what R's survival package makes of them and of PBC.
library(survival)
set.seed(2014)

n <- 90
tied <- data.frame(
  arm = rep(0:1, n / 2), x = round(rnorm(n), 2), grade = sample(c("a", "b", "c"), n, TRUE),
  site = sample(c("north", "south", "west"), n, TRUE), w = round(runif(n, 0.3, 3), 2), k = sample(1:4, n, TRUE),
  family = sample(1:30, n, TRUE)
)
failure <- ceiling(rexp(n, 0.25 * exp(-0.5 * tied$arm + 0.6 * tied$x)))
censoring <- sample(1:12, n, TRUE)
tied$time <- pmin(failure, censoring)
tied$event <- as.integer(failure <= censoring)
write.csv(tied, "simulated_tied.csv", row.names = FALSE, quote = FALSE)

rows <- survSplit(Surv(time, event) ~ ., cbind(id = 1:n, tied)[1:60, ], cut = c(2, 5), start = "start", end = "stop")
rows$x <- round(rows$x + rnorm(nrow(rows), 0, 0.3), 2)
rows <- rows[!(rows$start == 0 & rows$id %% 5 == 0), ]
write.csv(rows, "simulated_intervals.csv", row.names = FALSE, quote = FALSE)

data <- list(pbc = survival::pbc[1:312, ], tied = tied, intervals = rows)
plain <- function(x) unname(as.matrix(x))

cox <- function(name, formula, ties, times, weights = NULL, frequency = FALSE, cluster = NULL) {
  d <- data[[name]]
  if (frequency) d <- d[rep(seq_len(nrow(d)), d[[weights]]), ]
  d$weight_ <- if (is.null(weights) || frequency) 1 else d[[weights]]
  d$cluster_ <- if (is.null(cluster)) seq_len(nrow(d)) else d[[cluster]]
  f <- as.formula(formula)
  control <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 50)
  fit <- coxph(f, d, ties = ties, weights = weight_, robust = FALSE, control = control, model = TRUE)
  sandwich <- coxph(f, d, ties = ties, weights = weight_, cluster = cluster_, control = control)
  base <- basehaz(fit, centered = FALSE)
  base <- base[ave(base$hazard, if (is.null(base$strata)) 0 * base$time else base$strata,
                   FUN = function(h) diff(c(0, h))) > 0, ]
  new <- data[[name]][c(1, 20, 41), ]
  predicted <- lapply(1:3, function(i) summary(survfit(fit, new[i, ], conf.type = "log-log"), times))
  pick <- function(part) unlist(lapply(predicted, `[[`, part))
  schoenfeld_rows <- which(fit$y[, ncol(fit$y)] == 1)
  stratum <- if (is.null(fit$strata)) rep(1, nrow(d)) else as.integer(fit$strata)
  if (grepl("strata", formula)) stratum <- as.integer(factor(d$site))
  schoenfeld_rows <- schoenfeld_rows[order(stratum[schoenfeld_rows], fit$y[schoenfeld_rows, ncol(fit$y) - 1])]
  list(
    data = name, formula = formula, ties = ties, weights = weights, frequency = frequency, cluster = cluster,
    coef = unname(coef(fit)), covariance = plain(vcov(fit)), sandwich = plain(vcov(sandwich)), loglik = fit$loglik[2],
    residuals = if (!frequency) list(
      martingale = unname(resid(fit, "martingale")), deviance = unname(resid(fit, "deviance")),
      score = plain(resid(fit, "score")), dfbeta = plain(resid(fit, "dfbeta")),
      schoenfeld = plain(resid(fit, "schoenfeld")), scaled_schoenfeld = plain(resid(fit, "scaledsch"))
    ),
    schoenfeld_rows = schoenfeld_rows - 1,
    zph = sapply(c("km", "rank", "identity", "log"), function(g) plain(cox.zph(fit, g)$table), simplify = FALSE),
    baseline = list(time = base$time, hazard = base$hazard),
    predicted = list(rows = c(0, 19, 40), times = times, estimate = pick("surv"), std_error = pick("std.err"),
                     conf_low = pick("lower"), conf_high = pick("upper"))
  )
}

curves <- function(name, formula, interval, times, tau) {
  fit <- survfit(as.formula(formula), data[[name]], conf.type = interval)
  at <- summary(fit, times)
  medians <- quantile(fit, 0.5)
  means <- summary(fit, rmean = tau)$table
  list(
    data = name, formula = formula, interval = interval, times = times, tau = tau, at_risk = at$n.risk,
    estimate = at$surv, std_error = at$std.err, conf_low = at$lower, conf_high = at$upper,
    median = lapply(medians, as.vector), rmst = unname(means[, "rmean"]), rmst_se = unname(means[, "se(rmean)"])
  )
}

test <- function(name, formula, rho) {
  fit <- survdiff(as.formula(formula), data[[name]], rho = rho)
  list(data = name, formula = formula, rho = rho, statistic = fit$chisq, df = length(fit$n) - 1,
       observed = rowSums(as.matrix(fit$obs)), expected = rowSums(as.matrix(fit$exp)))
}

pbc_model <- "Surv(time, status == 2) ~ age + log(bili) + albumin"
stratified <- "Surv(time, event) ~ arm + x + grade + strata(site)"
counting <- "Surv(start, stop, event) ~ arm + x + grade"
reference <- list(
  cox = list(
    pbc = cox("pbc", pbc_model, "efron", c(1000, 3000)),
    pbc_factors = cox("pbc", "Surv(time, status == 2) ~ sex * log(bili) + factor(stage)", "breslow", c(1000, 3000)),
    tied_efron = cox("tied", "Surv(time, event) ~ arm + x + grade", "efron", c(2, 6)),
    stratified_efron = cox("tied", stratified, "efron", c(2, 6), cluster = "family"),
    stratified_breslow = cox("tied", stratified, "breslow", c(2, 6)),
    weighted_efron = cox("tied", stratified, "efron", c(2, 6), "w"),
    weighted_breslow = cox("tied", stratified, "breslow", c(2, 6), "w", cluster = "family"),
    frequency_efron = cox("tied", stratified, "efron", c(2, 6), "k", frequency = TRUE),
    intervals_efron = cox("intervals", counting, "efron", c(2, 6), cluster = "id"),
    intervals_breslow = cox("intervals", counting, "breslow", c(2, 6), cluster = "id"),
    intervals_everything = cox("intervals", paste(counting, "+ strata(site)"), "efron", c(2, 5), "w", cluster = "id")
  ),
  curves = list(
    pbc = curves("pbc", "Surv(time, status == 2) ~ trt", "log-log", c(500, 2000, 4000), 4000),
    pbc_log = curves("pbc", "Surv(time, status == 2) ~ sex + hepato", "log", c(1500, 2500), 3000),
    tied = curves("tied", "Surv(time, event) ~ grade", "plain", c(1, 3, 6), 6),
    intervals = curves("intervals", "Surv(start, stop, event) ~ arm", "log-log", c(1, 3, 6), 6)
  ),
  tests = list(
    pbc = test("pbc", "Surv(time, status == 2) ~ trt", 0),
    pbc_stages = test("pbc", "Surv(time, status == 2) ~ stage + strata(sex)", 1),
    tied = test("tied", "Surv(time, event) ~ grade + arm", 0),
    tied_weighted = test("tied", "Surv(time, event) ~ arm + strata(site)", 0.5)
  ),
  # survdiff takes no intervals. With the exact likelihood, the score test is the log-rank test.
  intervals_logrank = coxph(Surv(start, stop, event) ~ arm, rows[rows$id <= 30, ], ties = "exact", iter.max = 0)$score
)
jsonlite::write_json(reference, "survival.json", digits = I(12), auto_unbox = TRUE, null = "null", na = "null")
