# The peer of scale.py.
library(survival)
registry <- read.csv("registry.csv", colClasses = "numeric")
cat("coxph", system.time(coxph(Surv(time, event) ~ ., registry))[["elapsed"]], "\n")
