"""The command `mcsim status`: report how far a store has got.

The modules, in reading order:

- `records`: the keys of the status, which `--json` prints.
- `collect`: gathering the status from the store, the notes of its runs, and Slurm.
- `text`: the status as lines of text.
"""
