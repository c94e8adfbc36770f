"""Three checks on a study's results, which find a fault by its effects, whatever its cause.

    distinct       Do different replications repeat each other?
    reproducible   Does a replication give the same results again, in another process?
    current        Does today's code give the results that an earlier run has stored?

The last two *recheck* a sample: they compute some replications again, and compare. The store
records each outcome as a *finding* (see `mcsim.engine.store.findings`). docs/studies.md explains
the checks to users. The modules, in reading order:

- `run_checks`: the three checks together, as a run uses them.
- `distinct`: the first check, which collects the results in which to look for repeats.
- `repeats`: the statistical tests that tell a repeated sequence from chance.
- `equal_results`: telling cheaply which replications have equal results.
- `reproducible`: the second check.
- `current`: the third check.
- `sample`: choosing the replications to recheck, within a budget of time.
- `recheck`: computing a sample again.
- `comparison`: deciding whether two computations of a replication agree.
- `recorder`: saving the findings.
- `messages`: what the user is told.
"""
