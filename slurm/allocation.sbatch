#!/bin/bash
# One allocation, over as many nodes as it needs, in which srun starts a worker on each CPU.
#   sbatch slurm/allocation.sbatch EXPERIMENT --out STORE [further options of mcsim run]
#SBATCH --job-name=mcsim
#SBATCH --ntasks=4
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

trap '' USR1                  # until mcsim takes it over: it then saves and requeues the job
PATH="$PATH:$PWD/.venv/bin"   # or load modules and activate your environment here
exec mcsim run "${@:-paper-main}" --launch srun
