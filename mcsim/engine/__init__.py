"""The general Monte Carlo engine: it runs replications and stores their results.

The engine knows no econometrics. It sees a study as plain functions with arguments. In each *cell*
(one combination of the study's settings), a replication runs one *step* (a function call) to
simulate data, and one for each method. docs/glossary.md defines study, replication and store.

study
    What a study is: cells, steps, random streams, and the shapes of results.
usercode
    Importing, watching, seeding and pickling the user's code.
runner
    The processes that run the user's code, and the threads that supervise them.
cluster
    Dask and Slurm: getting workers, and sending tasks to them.
store
    The zarr store that holds the results.
"""
