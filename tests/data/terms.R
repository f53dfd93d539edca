# Writes terms.json, from the repository's root: Rscript tests/data/terms.R
suppressMessages({library(survival); library(splines); library(mice)})
d <- read.csv("jaxsurv/datasets/pbc.csv")
d <- transform(d, ph.ecog = stage, in.hospital = bili, age.1 = age, log = albumin, scale = protime, C = edema,
               I = age, np = bili, site = id %% 20, grade = factor(c("low", "mid", "high", "high")[stage],
               c("low", "mid", "high"), ordered = TRUE))
options(contrasts = c("contr.treatment", "contr.treatment"))
rows <- c(1, 14, 100, 312)
terms <- c(
  "I((age > 60) + (stage > 2) + (sex == 'f'))", "I(age^2)", "I(-age^2 + 2^stage)", "I(age > 50 & stage == 4 | bili > 5)",
  "I(!stage == 4)", "I(age * !(stage > 2))", "I(stage %in% c(1, 2))", "I(!stage %in% 2:3)",
  "I(2 * stage %in% 1:2 + sex %in% 'm')", "I(2 * stage %% 3 + age %/% 10)", "(age > 60)", "ifelse(age > 60, bili, 0)",
  "ifelse(age > 60, 'old', 'young')", "ifelse(is.na(chol), median(chol, na.rm = TRUE), chol)", "is.na(chol)",
  "I(chol > 300 | is.na(chol))", "pmin(age, 60, 10 * bili)", "pmax(age, 50L)", "pmin(chol, 300, na.rm = TRUE)",
  "log(age, 2)", "log(age, base = 10)", "round(bili, 1)", "ceiling(age / 10)", "factor(sex, levels = c('m', 'f'))",
  "factor(stage, levels = 4:1)", "factor(stage, labels = c('a', 'a', 'b', 'c'))", "as.factor(stage)", "factor(age > 60)",
  "as.numeric(age > 60)", "as.numeric(grade)", "as.numeric(factor(edema))", "as.numeric(as.character(factor(edema)))",
  "as.integer(age)", "I(grade >= 'mid')", "I(factor(stage) == '2')", "cut(age, 3)", "cut(age, c(-Inf, 40, 60, Inf))",
  "cut(stage, 1:4, include.lowest = TRUE)", "cut(stage, c(1, 3, 4), right = FALSE, include.lowest = TRUE)",
  "cut(age, quantile(age, 0:4 / 4), include.lowest = TRUE)", "cut(age, seq(20, 80, by = 20), labels = FALSE)",
  "ns(age, df = 3)", "ns(age)", "ns(log(bili), 5)", "splines::ns(age, knots = c(60, 40))",
  "ns(age, df = 4, Boundary.knots = c(35, 65))", "ns(age, 2, intercept = TRUE)", "bs(age, df = 5)",
  "bs(age, knots = c(40, 60), degree = 2, Boundary.knots = c(20, 90))", "poly(age, 3)", "poly(age, 2, raw = TRUE)",
  "scale(age)", "scale(age, center = 50, scale = 10)", "scale(age, scale = FALSE)", "relevel(factor(sex), 'm')",
  "relevel(factor(stage), ref = '3')", "relevel(factor(stage), ref = 3)", "I(age > median(age))",
  "I((age - mean(age)) / sd(age))", "I(bili / max(bili))", "factor(ph.ecog)", "log(in.hospital)", "sqrt(age.1)",
  "log(log)", "scale(scale)", "factor(C)", "I(I * np)", "factor(stage):log(bili)", "sex * ns(age, 2)")
matrices <- lapply(setNames(terms, terms), function(term) {
  x <- model.matrix(as.formula(paste("~", term)), d)[, -1, drop = FALSE]
  list(rows = unname(x[rows, , drop = FALSE]), sums = unname(colSums(x * seq_len(nrow(x)))))
})
cuts <- lapply(setNames(nm = grep("^cut.*[^E]\\)$|lowest", terms, value = TRUE)), function(t) levels(eval(str2lang(t), d)))

times <- c(1000, 3000)
fit <- coxph(Surv(time, status == 2) ~ age + factor(stage) + offset(log(bili)) + strata(sex), d)
curves <- summary(survfit(fit, newdata = d[rows, ]), times = times)
zero <- summary(survfit(fit, newdata = data.frame(age = 0, stage = 1, bili = 1, sex = c("f", "m"))), times = times)
offset <- list(estimate = coef(fit), error = sqrt(diag(vcov(fit))), loglik = fit$loglik[2],
               martingale = resid(fit)[rows], dfbeta = resid(fit, "dfbeta")[rows, ], zph = cox.zph(fit)$table[, "chisq"],
               survival = curves$surv, survival_error = curves$std.err, baseline = zero$cumhaz)
steps <- c("offset(log(bili))", "age + offset(log(bili))")
offset$logliks <- c(sapply(steps, function(s) tail(coxph(as.formula(paste("Surv(time, status == 2) ~ strata(sex) +", s)), d)$loglik, 1)), fit$loglik[2])
fit <- coxph(Surv(time, status == 2) ~ age + factor(stage) + cluster(site), d)
wald <- function(fit, k) drop(coef(fit)[k] %*% solve(vcov(fit)[k, k], coef(fit)[k]))
cluster <- list(error = sqrt(diag(vcov(fit))), wald = c(wald(fit, 1), wald(fit, 2:4)))
fit <- coxph(Surv(time, status == 2) ~ age + factor(stage), d)
cox <- list(table = as.matrix(anova(fit))[-1, ], wald = c(wald(fit, 1), wald(fit, 2:4)))
aft <- lapply(setNames(nm = c("weibull", "exponential")), function(dist) {
  fit <- eval(bquote(survreg(Surv(time, status == 2) ~ age + factor(stage), d, dist = .(dist))))
  shifted <- survreg(Surv(time, status == 2) ~ age + factor(stage) + offset(-log(bili)) + cluster(site), d, dist = dist)
  list(deviance = anova(fit)$Deviance[-1], wald = c(wald(fit, 2), wald(fit, 3:5)),
       estimate = coef(shifted), error = sqrt(diag(vcov(shifted))), loglik = shifted$loglik[2])
})

# Six versions of the outcome stand in for imputations.
versions <- lapply(1:6, function(j) transform(d, event = status == 2 | (status == 0 & id %% (j + 3) == 0)))
fits <- function(f) as.mira(lapply(versions, function(v) coxph(f, v)))
full <- fits(Surv(time, event) ~ age + factor(stage))
reduced <- fits(Surv(time, event) ~ age)
d1 <- function(df) mitml::testModels(full$analyses, reduced$analyses, method = "D1", df.com = df)$test[1, 1:4]
stopifnot(all.equal(D1(full, reduced, dfcom = 100)$result[1, 1:4], d1(100)))
pooled <- list(large = d1(NULL), small = d1(100),
               offset = rowMeans(sapply(fits(Surv(time, event) ~ age + factor(stage) + offset(log(bili)))$analyses, coef)))
jsonlite::write_json(list(matrices = matrices, cuts = cuts, offset = offset, cluster = cluster, cox = cox, aft = aft, pooled = pooled),
                     "tests/data/terms.json", digits = 12, auto_unbox = FALSE)
