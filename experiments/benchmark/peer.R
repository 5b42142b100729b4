# Times an installed NetworkChange. Arguments: data file, N, T, sweeps, output prefix, "speed" or "draws".
# Chains are independent, so they run in one process per core.
suppressMessages(library(NetworkChange))
arguments <- commandArgs(trailingOnly = TRUE)
nodes <- as.integer(arguments[2])
times <- as.integer(arguments[3])
sweeps <- as.integer(arguments[4])
layers <- array(readBin(arguments[1], "double", nodes * nodes * times), c(nodes, nodes, times))

run <- function(breaks, half, seed) {
  set.seed(seed)
  capture.output(fit <- if (breaks == 0) {
    NetworkStatic(layers, R = 2, mcmc = half, burnin = half)
  } else {
    NetworkChange(layers, R = 2, m = breaks, mcmc = half, burnin = half)
  })
  fit
}
on_cores <- function(items, work) {
  results <- parallel::mclapply(items, work, mc.cores = parallel::detectCores(), mc.preschedule = FALSE)
  stopifnot(!any(sapply(results, inherits, "try-error")))
  results
}

if (arguments[6] == "speed") {
  # A short run is subtracted from a long one, so that setting up is not counted.
  seconds <- function(breaks, half) system.time(run(breaks, half, 1))[["elapsed"]]
  each <- on_cores(3:0, function(breaks) {
    seconds(breaks, 2)
    (seconds(breaks, 2 + sweeps / 2) - seconds(breaks, 2)) / sweeps
  })
  cat(as.character(packageVersion("NetworkChange")), mean(unlist(each)) / parallel::detectCores(), "\n")
} else {
  on_cores(1:4, function(chain) {
    fit <- run(1, sweeps / 2, chain)
    parts <- c(attr(fit, "s2mat"), attr(fit, "Umat"), list(attr(fit, "Vmat")))
    writeBin(as.double(t(do.call(cbind, parts))), paste0(arguments[5], chain))
  })
}
