"""The command `mcsim run`: compute the replications that a store lacks, and save them."""
