"""The command `mcsim replay`: run one replication in this process, for debugging.

The modules, in reading order:

- `replay`: finding the replication, and running its simulation and its methods.
- `restore`: rebuilding the study when the user names a store, and not an experiment.
- `save_data`: writing the simulated data to a file, for `--save`.
"""
