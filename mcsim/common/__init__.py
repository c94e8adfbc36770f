"""Helpers that several packages share. They know nothing of studies or of econometrics.

types           names for the kinds of plain value that packages pass to each other
labelled        an array with labelled dimensions, the form of every result
spec_files      finding, reading and combining the TOML files that hold specs (users' settings)
expressions     values in a spec that are computed from other settings, such as "=2 * n"
validation      the base class of specs, and errors that point to the faulty key
progress        messages and a progress bar
parallel        a parallel `map` on this machine's cores
child_processes how the processes that run the user's code end
stopwatch       the clock that times simulations and methods
shared_files    safe writing and reading on NFS and similar file systems
lease           letting one process at a time do something, without a lock
old_names       reading the pickles of earlier releases
"""
