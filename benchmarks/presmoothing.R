# The peer of presmoothing.py: the same bootstrap as a tight loop over base R's bare fitters.
data <- read.csv("registry.csv")
data <- data[order(data$time), ]
n <- nrow(data)
columns <- cbind(1, data$x, log(data$time))
family <- binomial()

fit <- function() {
  rows <- sort.int(sample.int(n, replace = TRUE))
  known <- rows[!is.na(data$event[rows])]
  beta <- glm.fit(columns[known, ], data$event[known], family = family)$coefficients
  hazard <- plogis(drop(columns[rows, ] %*% beta)) / n:1
  lm.wfit(columns[rows, 1:2], columns[rows, 3], hazard * cumprod(c(1, 1 - hazard[-n])))$coefficients
}
set.seed(1)
cat("loop", median(replicate(3, system.time(for (k in 1:1000) fit())[["elapsed"]])), "\n")
