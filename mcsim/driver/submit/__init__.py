"""The command `mcsim submit`: send a run to Slurm, or estimate what it would cost.

The modules, in reading order:

- `submission`: submitting the job, and following it for `--wait`.
- `cost_estimate`: the CPU hours and the store's size, for `--dry-run`.

The job itself runs `mcsim run`. See `mcsim.driver.run.slurm_job` for that side.
"""
