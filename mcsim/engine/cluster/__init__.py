"""Start workers, on this machine or through Slurm, and send tasks to them through Dask.

Three things are called a task here:

- mcsim's *task* is some replications of one cell. It is sent as one *Dask task*: a function call
  that Dask schedules. "Task" alone means mcsim's.
- An *array task* is one job of a Slurm array. It has a driver of its own, which sends many tasks.
- A *Slurm task* is one process that srun starts, as counted by --ntasks.

A *Dask worker* has a thread for each *runner*, the process that runs the user's code. Flags,
messages and counts of "workers" mean runners.

The driver (the process that the user starts) enters through `worker_source`. In reading order:

worker_source
    Starts the cluster of a run: a scheduler, its workers and a task pool.
dispatcher
    Sends tasks to the workers, and tries again what a fault of the cluster may have caused. Its
    rules are in `second_opinion` (with `node_history`) and `losses`, and its records in `retries`.
bad_nodes
    The nodes that a run has stopped using.
pool
    The tasks in flight on the Dask cluster. `slots` chooses a worker for each.
runner_plugin
    The part inside each Dask worker, which passes tasks on to runners.
scheduler
    The Dask scheduler, which runs inside the driver.
dask_scheduler, http_access
    The scheduler's dashboard, and the check that keeps other users out of it.
dask_worker
    Starts a Dask worker. `process_usage` measures its runners' CPU and memory for the dashboard.
tls
    The keys that protect a run's connections, and how workers find their scheduler.
node
    Facts about this machine: its CPUs, its limit on open files and its address.
other_schedulers
    The CPUs that Grid Engine, PBS or LSF has granted.

For Slurm:

site
    The site profile, which holds the settings for one cluster.
script
    Writes sbatch scripts. `sbatch_options` says which of the user's options each job gets.
resources
    Divides a job's CPUs, memory and GPUs among its workers.
slurm, sbatch
    Call Slurm's commands. `pending` tells whether a waiting job can ever start.
autoscaler
    The thread that keeps a run supplied with workers, using `jobs` or `allocation`.
jobs
    Workers in jobs that the driver submits. `worker_jobs` and `failed_starts` keep track of them.
allocation
    Workers that srun starts within the driver's own job.
worker
    The program that a worker job or srun runs.
"""
