#!/bin/bash
# Independent tasks that share a store. Change their number with sbatch --array=0-99.
#   sbatch slurm/array.sbatch EXPERIMENT --out STORE [further options of mcsim run]
#SBATCH --job-name=mcsim
#SBATCH --array=0-3
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

trap '' USR1                  # until mcsim takes it over: it then saves and requeues the job
PATH="$PATH:$PWD/.venv/bin"   # or load modules and activate your environment here
exec mcsim run "${@:-paper-main}" \
    --share "$((SLURM_ARRAY_TASK_ID - SLURM_ARRAY_TASK_MIN))/$SLURM_ARRAY_TASK_COUNT"
