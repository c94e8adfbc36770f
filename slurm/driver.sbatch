#!/bin/bash
# A driver that submits its workers as jobs. --site PROFILE or --slurm KEY=VALUE shapes them.
#   sbatch slurm/driver.sbatch EXPERIMENT --out STORE [further options of mcsim run]
#SBATCH --job-name=mcsim
#SBATCH --ntasks=1
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

trap '' USR1                  # until mcsim takes it over: it then saves and requeues the job
PATH="$PATH:$PWD/.venv/bin"   # or load modules and activate your environment here
exec mcsim run "${@:-paper-main}" --launch jobs
