# Times conquer, or one of quantreg's methods, on the problem in a folder: Rscript peers.R FOLDER METHOD
arguments <- commandArgs(trailingOnly = TRUE)
numbers <- function(name) {
  path <- file.path(arguments[1], name)
  readBin(path, "double", file.size(path) / 8)
}
method <- arguments[2]
suppressMessages(if (method == "conquer") library(conquer) else library(quantreg))
y <- numbers("y")
x <- cbind(1, matrix(numbers("x"), nrow = length(y), byrow = TRUE))
taus <- numbers("taus")
penalties <- matrix(numbers("l1"), nrow = length(taus), byrow = TRUE)

fit <- function(tau, l1) {
  if (method == "lasso") return(rq.fit.lasso(x, y, tau, lambda = 2 * c(0, l1))$coefficients)
  if (all(l1 == 0)) return(rq.fit(x, y, tau, method = method)$coefficients)
  rows <- cbind(0, diag(l1, length(l1)))  # two rows of check loss make one absolute value
  rq.fit(rbind(x, rows, -rows), c(y, rep(0, 2 * length(l1))), tau, method = method)$coefficients
}
fit_all <- function() sapply(seq_along(taus), function(i) fit(taus[i], penalties[i, ]))

if (method == "conquer") {
  slopes <- x[, -1]
  smoothed <- function(tau) {  # a quantile's λ are rising, and go in one call
    lambda <- penalties[taus == tau, 1] / length(y)
    if (all(lambda == 0)) return(conquer(slopes, y, tau)$coeff)
    conquer.reg(slopes, y, lambda, tau)$coeff
  }
  fit_all <- function() unlist(lapply(unique(taus), smoothed))
}

set.seed(1)
times <- c()
while (sum(times) < 1.5 && length(times) < 300) {
  started <- Sys.time()
  coefficients <- suppressWarnings(fit_all())
  times <- c(times, as.numeric(Sys.time() - started, units = "secs"))
}
writeBin(c(median(times), as.vector(coefficients)), file.path(arguments[1], "answer"))
