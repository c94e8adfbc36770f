"""Sending a run to Slurm and ending it: `mcsim submit`, `mcsim.submit` and `mcsim cancel`.

The modules, in reading order:

- `submission`: writing the job's script and its copies of the study's files, and submitting it.
- `completeness`: whether the store needs a job, and whether a job has completed it.
- `refusals`: the setting to change when sbatch refuses the job.
- `site_config`: the limits and the privacy that the site has set.
- `following`: following the job, for `--wait`.
- `cancelling`: ending a store's jobs.
- `cost_estimate`: the CPU hours and the store's size, for `--dry-run`.

The job itself runs `mcsim run`. See `mcsim.driver.run.slurm_job` for that side.
"""
