# quantreg's lasso, for a comparison with mcsim's in quantreg_lasso.py.
library(quantreg)

# Minimise the summed check loss plus `penalty` times the summed absolute slopes.
# `data` is a sample of the declared process: a list with x, y, beta and names.
lasso <- function(data, tau, penalty) {
  # quantreg's penalty is lambda / 2 times the absolute slope.
  fit <- rq.fit.lasso(cbind(1, data$x), data$y, tau, lambda = 2 * penalty)
  slope <- unname(fit$coefficients[-1])
  loss <- sum(fit$residuals * (tau - (fit$residuals < 0)))
  list(slope = slope, error = slope - data$beta, objective = loss + penalty * sum(abs(slope)))
}
