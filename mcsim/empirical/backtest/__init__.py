"""Forecast an observed series out of sample, and evaluate the forecasts: `mcsim forecast`.

backtest
    `Backtest`, which makes the forecasts of every method.
parallel
    Distributes the forecasts' computation over several cores.
scores
    Computes each method's scores and tests.
inference
    The standard errors and tests behind those scores.
tables, plots
    Show the results.
"""
