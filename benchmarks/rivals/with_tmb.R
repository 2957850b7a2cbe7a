# TMB's side of benchmarks/filters.py. Run in a folder with ricker.cpp and replicates.csv, and give
# the starting values as arguments. Prints the seconds of the refits, and writes estimates.csv.
suppressMessages(library(TMB))
if (!file.exists(dynlib("ricker"))) invisible(compile("ricker.cpp", "-O2", framework = "TMBad"))
dyn.load(dynlib("ricker"))

start <- as.list(setNames(as.numeric(commandArgs(TRUE)), c("log_b", "log_share", "log_sd")))
replicates <- as.matrix(read.csv("replicates.csv", header = FALSE)) + 0
states <- function(counts) log(counts[-1] + 0.5) - start$log_share
first <- replicates[1, ]
model <- MakeADFun(
  list(counts = first), c(start, list(z = states(first))),
  random = "z", DLL = "ricker", silent = TRUE
)

refit <- function(counts) {
  model$env$data$counts <- counts
  model$env$value.best <- Inf
  model$env$last.par.best[model$env$random] <- states(counts)
  found <- try(suppressWarnings(nlminb(
    model$par, model$fn, model$gr,
    control = list(rel.tol = 1e-7)
  )), silent = TRUE)
  if (inherits(found, "try-error") || found$convergence != 0) rep(NA, 3) else found$par
}

seconds <- system.time(estimates <- t(apply(replicates, 1, refit)))
write.table(estimates, "estimates.csv", sep = ",", row.names = FALSE, col.names = FALSE)
cat("\n", seconds[["user.self"]] + seconds[["sys.self"]], "\n")
