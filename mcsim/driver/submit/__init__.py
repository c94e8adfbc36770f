"""The command `mcsim submit`: send a run to Slurm, or estimate what it would cost."""
