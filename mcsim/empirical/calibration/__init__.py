"""Fit a data-generating process to observed series, and compare the two: `mcsim calibrate`.

The *target* is the series to forecast. A *block* is a group of predictors that follow one vector
autoregression (VAR).

description
    Describes the series, and groups the predictors into a stationary and a persistent block.
process
    Assembles the process from the fits of `equations` and `innovations`.
equations
    Fits a VAR to each block, and a regression to the target.
innovations
    Fits tails, skewness, GARCH and a time-varying scale to the residuals of those equations.
writing
    Writes the process as TOML.
comparison
    Compares statistics of the data with those of samples from the process.
tables, plots
    Show the description and the comparison.
regression, johansen
    The least squares, VARs and cointegration tests that the other modules use.
"""
