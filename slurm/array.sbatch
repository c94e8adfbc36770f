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

# The tasks divide all work among them by their rank, whatever their numbers are.
offset=$((SLURM_ARRAY_TASK_ID - SLURM_ARRAY_TASK_MIN))
span=$((SLURM_ARRAY_TASK_MAX - SLURM_ARRAY_TASK_MIN))
gaps=$((SLURM_ARRAY_TASK_COUNT - 1))
if ((span && offset * gaps % span)); then
    echo "The tasks' numbers must be evenly spaced. Submit again with --array=0-$gaps:" \
        "an array of any size computes just what the store lacks." >&2
    exit 2
fi
exec mcsim run "${@:-paper-main}" --share "$((span ? offset * gaps / span : 0))/$SLURM_ARRAY_TASK_COUNT"
