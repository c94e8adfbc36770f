"""The command `mcsim replay`: run one replication in this process, for debugging."""
