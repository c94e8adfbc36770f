"""Out-of-sample evaluation of quantile forecasts, for simulated and for real data.

pairs
    Line up each row of predictors with the outcome that it forecasts.
windows
    The keys of `[forecast]`, and the rows that each forecast is fitted on.
methods, benchmarks
    Forecasts by mcsim's own estimators, and by the benchmarks that use no predictors.
user_methods
    Forecasts by a user's function or a scikit-learn regressor.
scores, expected
    From forecasts to the results of a replication: realised and expected losses.
old_pickles
    Methods as the stores of release 1.2.0 pickled them.
"""

# The names of the benchmarks. They are here so that `mcsim --help` can list them without numpy.
BENCHMARKS = ("ar", "quant")
