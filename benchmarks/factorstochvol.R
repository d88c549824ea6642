# Times an installed factorstochvol: Rscript factorstochvol.R Y_FILE OUT_FILE FACTORS DRAWS BURNIN
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(factorstochvol))
y <- as.matrix(read.table(arguments[1]))
sizes <- as.integer(arguments[3:5])
set.seed(1)
seconds <- system.time(
  fit <- fsvsample(y, factors = sizes[1], draws = sizes[2], burnin = sizes[3], quiet = TRUE,
                   priorfacloadtype = "normal", priorfacload = 1, runningstore = 0)
)[["elapsed"]]
series <- seq_len(ncol(y))
correlations <- apply(cormat(fit, "last")[, , , 1], 3, function(each) each[lower.tri(each)])
write.table(t(rbind(fit$para[1, series, ], fit$para[3, series, ], correlations)), arguments[2],
            row.names = FALSE, col.names = FALSE)
cat(seconds)
