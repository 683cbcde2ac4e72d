# Times TMB's fit for benchmark_fit. Run it in a folder that holds tmb_models.cpp, with a model's
# name and those of its tables, each in a .txt file. The tables p and x are where the parameters and
# the states start. It prints the processor seconds, the log-likelihood, and then the estimates.
suppressMessages(library(TMB))
arguments <- commandArgs(trailingOnly = TRUE)
if (!file.exists(dynlib("tmb_models"))) invisible(compile("tmb_models.cpp", flags = "-O2"))
dyn.load(dynlib("tmb_models"))

read <- function(name) as.matrix(read.table(paste0(name, ".txt"), na.strings = "nan"))
data <- c(list(model = arguments[1]), sapply(arguments[-1], read, simplify = FALSE))
if (is.null(data$z)) data$z <- matrix(0, nrow(data$y), 0)
fit <- function() {
  parameters <- list(p = as.vector(data$p), x = data$x)
  model <- MakeADFun(data, parameters, random = "x", DLL = "tmb_models", silent = TRUE)
  found <- nlminb(model$par, model$fn, model$gr)
  sdreport(model, found$par, getReportCovariance = FALSE)
  found
}
seconds <- Inf
while (length(seconds) < 3 || sum(seconds[-1]) < 1) {
  seconds <- c(seconds, sum(system.time(found <- fit())[1:2]))
}
cat("\n", min(seconds), format(c(-found$objective, found$par), digits = 10), "\n")
