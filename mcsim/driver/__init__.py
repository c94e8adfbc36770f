"""The commands that join an experiment, a store and a cluster: run, submit, status and others.

An experiment says what to compute, and a store is the folder that holds its results. The other
terms are in docs/glossary.md. The *driver* is the process that runs one of these commands.

Each command has a subpackage, and the plain modules are shared. In reading order:

- `description`: describe an experiment as a store records it.
- `store_plan`: compare a store with an experiment, and decide which results are still valid.
- `new_factors`: find the level of a new factor at which the stored results were computed.
- `preparation`: get the values of the experiment's `prepare` function, once for each cell.
- `backlog`: which replications a store still lacks.
- `tally`: counts of the results, failures, warnings and seconds in a store.
- `result_checker`: notice early that a study is broken.
- `summary_check`: check that the summaries can be computed from the results.
- `label_check`: check that the display names in `[labels]` belong to something.
- `checks`: check that the results are distinct, reproducible, and those of today's code.
- `run`: compute the missing replications, and save them.
- `dashboard`: the page that shows a run's summaries and failures so far.
- `problems`: describe failures, slow steps and what a run left out.
- `status`: report a store's progress.
- `submit`: send a run to Slurm, estimate its cost, or cancel its jobs.
- `replay`: run one replication in this process.
- `verify`: check a store's files, and compute a sample of its replications again.
- `design_mismatch`: warn `compare` and `report` that reference estimates may not apply.
"""
