# The peer of competing.py.
library(cmprsk)
registry <- read.csv("registry.csv", colClasses = "numeric")
columns <- as.matrix(registry[startsWith(names(registry), "x")])
cat("crr", system.time(fit <- crr(registry$time, registry$cause, columns))[["elapsed"]], "\n")
cat(sprintf("estimate %.12g\nstd_error %.12g\n", fit$coef[1], sqrt(fit$var[1, 1])))
