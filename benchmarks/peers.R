# Times a peer on problems that peers.py has written, and writes the results of each.
# Arguments: peer, input file, problems, repeats, output file. The files hold float64 values.
# A problem is its rows, its columns and a matrix with y first; a result is its least time, the
# scale, the coefficients, and as many more values: KS2014's errors, or ltsReg's raw coefficients.
suppressMessages({ library(robustbase); library(MASS) })
args <- commandArgs(trailingOnly = TRUE)

control <- lmrob.control(tuning.chi = 1.547645, tuning.psi = 4.684)
fit <- switch(args[1],
  lmrob = function(X, y) {
    f <- lmrob.fit(X, y, control = control)
    # Where its S stage stops short, lmrob returns that in place of an MM fit.
    c(f$scale, f$coefficients * if (f$converged) 1 else NaN)
  },
  KS2014 = function(X, y) {
    f <- lmrob.fit(X, y, control = lmrob.control(setting = "KS2014"))
    c(f$scale, c(f$coefficients, sqrt(diag(f$cov))) * if (f$converged) 1 else NaN)
  },
  # Without the robust distances of X, which it computes by default and which we do not.
  ltsReg = function(X, y) {
    f <- ltsReg(X[, -1, drop = FALSE], y, mcd = FALSE)
    c(f$scale, f$coefficients, f$raw.coefficients)
  },
  rlm = function(X, y) {
    f <- rlm(X, y, psi = psi.bisquare, acc = 1e-8, maxit = 500)
    summary(f)
    c(f$s, f$coefficients)
  })

timed <- function(X, y, seed) {
  best <- Inf
  for (turn in seq_len(as.integer(args[4]))) {
    set.seed(seed)
    start <- Sys.time()
    result <- tryCatch(suppressWarnings(fit(X, y)), error = function(e) NaN)
    best <- min(best, as.numeric(Sys.time() - start, units = "secs"))
  }
  c(best, result)
}

# ltsReg draws subsamples until they are regular, which with many dummies is never.
unless_stuck <- function(X, y, seed) {
  job <- parallel::mcparallel(timed(X, y, seed))
  limit <- as.integer(args[4]) * (2 + length(X) / 1e5)
  found <- parallel::mccollect(job, wait = FALSE, timeout = limit)
  if (!is.null(found)) return(found[[1]])
  tools::pskill(job$pid, tools::SIGKILL)
  suppressWarnings(parallel::mccollect(job))
  Inf
}

input <- file(args[2], "rb")
output <- file(args[5], "wb")
for (i in seq_len(as.integer(args[3]))) {
  shape <- readBin(input, "double", 2)
  table <- matrix(readBin(input, "double", prod(shape)), shape[1])
  run <- if (args[1] == "ltsReg") unless_stuck else timed
  result <- run(cbind(1, table[, -1, drop = FALSE]), table[, 1], i)
  writeBin(c(result, rep(NaN, 2 * shape[2] + 2 - length(result))), output)
}
close(output)
