"""Make `python -m mcsim` run the command line."""

from mcsim.cli import main

main()
