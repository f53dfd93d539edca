# The peer of visits.py.
suppressMessages(library(icenReg))
study <- read.csv("study.csv")
study$right[is.na(study$right)] <- Inf
seconds <- system.time(fit <- ic_sp(cbind(left, right) ~ arm + x, study, B = c(0, 1), bs_samples = 100))[["elapsed"]]
cat(sprintf("ic_sp %g\nestimate %.12g\nstd_error %.12g\n", seconds, coef(fit)[1], sqrt(vcov(fit)[1, 1])))
