"""The command `mcsim run`: compute the replications that a store lacks, and save them.

The modules, in reading order:

- `run`: a run from start to end.
- `replacing`: how many replications to compute, if the run discards some.
- `clusters`: starting workers, and keeping bad nodes and worker jobs from one cluster to the next.
- `granted`: telling the user if the machine or job has other CPUs than were asked for.
- `loop`: sending out tasks and saving their results.
- `planner`: choosing the replications of each task, the unit of work that is sent to a worker.
- `provenance`: recording the library versions and files that the runners used.
- `monitor`: showing the progress.
- `slurm_job`: what a run does differently inside a Slurm job.
"""
