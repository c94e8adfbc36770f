"""Running the user's code reproducibly, and telling whether that code has changed.

A *step* is one call of the user's code within a replication: the simulation, or one method.

Which files make up a study:

    ownership           which files and modules are the user's, and which are a library's
    snapshot            the study's files at one moment, with copies of the small ones
    intercepting        the audit hook and patches that see files being opened
    file_watcher        adds opened files to the snapshot, and serves copies of edited ones
    nearby_files        guesses which files the study will open later
    watch_patterns      finds the files that the key `watch` names
    importing           imports the user's modules from their copies

Random numbers that do not come from the argument `rng`:

    global_generators   seeds np.random, `random` and numba
    r_generator         seeds R
    torch_generator     seeds one of torch's generators
    library_generators  seeds R and torch from the moment that the study loads them
    generators          finds the generators that the user's code keeps
    seeding             seeds all of those for each step

Running a study:

    context             puts the watcher, the importer and the seeder into effect together
    r/                  runs the steps that are written in R
    packing             pickles a study for the processes that compute it, and for the store
    pickled_keys        pickles an experiment's keys for a Slurm job

Whether stored results are still valid:

    identity            what a store records about each step
    fingerprint         digests of functions and objects that were given in Python
    used_globals        the globals that such a function may use
    statements          what each top-level statement of a module defines and uses
    dependencies        which statements a function can reach
    changes             which edits to the study's files affect a step

docs/glossary.md defines study, replication, snapshot and store.
"""
