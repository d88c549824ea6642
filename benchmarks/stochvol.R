# Times an installed stochvol: Rscript stochvol.R Y_FILE OUT_FILE 'ARGUMENTS OF svsample'
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(stochvol))
y <- scan(arguments[1], quiet = TRUE)
options <- eval(parse(text = sprintf("list(%s)", arguments[3])))
set.seed(1)
seconds <- system.time(
  fit <- do.call(svsample, c(list(y, keeptime = "last", quiet = TRUE), options))
)[["elapsed"]]
draws <- do.call(rbind, para(fit, chain = "all"))
draws <- cbind(draws, h_last = do.call(rbind, latent(fit, chain = "all"))[, 1])
write.csv(draws[, apply(is.finite(draws), 2, all)], arguments[2], row.names = FALSE)
cat(seconds)
