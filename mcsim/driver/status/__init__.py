"""The command `mcsim status`: report a store's progress.

The modules, in reading order:

- `records`: the keys of the status, which `--json` prints.
- `collect`: gathering the status from the store, its runs' heartbeat files, and Slurm.
- `store_jobs`: finding the jobs that work on a store.
- `job_end`: why a job has ended without completing the store.
- `resources`: the memory and the walltime to ask for.
- `selected`: the status of the cells and methods that `--select` names.
- `text`: the status as lines of text.
"""
