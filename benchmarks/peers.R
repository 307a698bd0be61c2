# Times a peer on problems that peers.py has written, and writes the results of each.
# Arguments: peer, input file, problems, repeats, output file. The files hold float64 values.
# A problem is its rows, its columns and a matrix with y first; a result is its least time, the
# scale and the coefficients.
suppressMessages({ library(robustbase); library(MASS) })
args <- commandArgs(trailingOnly = TRUE)

control <- lmrob.control(tuning.chi = 1.547645, tuning.psi = 4.684)
fit <- switch(args[1],
  lmrob = function(X, y) {
    f <- lmrob.fit(X, y, control = control)
    # Where its S stage stops short, lmrob returns that in place of an MM fit.
    c(f$scale, f$coefficients * if (f$converged) 1 else NaN)
  },
  rlm = function(X, y) {
    f <- rlm(X, y, psi = psi.bisquare, acc = 1e-8, maxit = 500)
    summary(f)
    c(f$s, f$coefficients)
  })

input <- file(args[2], "rb")
output <- file(args[5], "wb")
for (i in seq_len(as.integer(args[3]))) {
  shape <- readBin(input, "double", 2)
  table <- matrix(readBin(input, "double", prod(shape)), shape[1])
  X <- cbind(1, table[, -1, drop = FALSE])
  y <- table[, 1]
  best <- Inf
  for (turn in seq_len(as.integer(args[4]))) {
    set.seed(i)
    start <- Sys.time()
    result <- tryCatch(suppressWarnings(fit(X, y)), error = function(e) rep(NaN, shape[2] + 1))
    best <- min(best, as.numeric(Sys.time() - start, units = "secs"))
  }
  writeBin(c(best, result), output)
}
close(output)
