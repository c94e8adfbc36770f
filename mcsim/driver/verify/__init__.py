"""The command `mcsim verify`: check a store's files, and compute some replications again.

It makes the checks of `mcsim.driver.checks` for someone who did not make the run, and it writes
nothing. The modules, in reading order:

- `verification`: reading the store, and comparing a sample with what its study gives now.
- `text`: the outcome as lines of text.
"""
