"""The store: the zarr folder that holds a study's results. docs/store.md describes it for users.

A run first saves results in files called *pieces*, which any number of processes can write at once.
At the run's end, one process *compacts* the store: it moves the pieces' results into zarr arrays.
A reader sees both together.

Every release must open the stores of all earlier ones. So do not change what these modules mark as
*stored format*, unless the old form is still read too (see `manifest.FORMAT`).

docs/glossary.md defines study, result, piece and revision. The modules, in reading order:

    manifest            a store's description of its study and of its results' shapes
    files               compression and checksums
    pieces              the files in which results are first saved
    journal             saving a run's results as pieces, in the background
    array_names         the names of the arrays and their chunks, which work on every file system
    block_records       for each block of replications, its chunks' checksums and its times
    inventory           the file that links those records to the store's description
    arrays              reading and encoding the chunks of the zarr arrays
    metadata            the files that describe those arrays to zarr
    store               `Store`, which reads the results from both arrays and pieces
    compaction          moving the pieces' results into the arrays
    lease               the right to compact, which one process holds at a time
    damage              finding damaged and missing files
    repair              putting right those that need no computing
    revisions           the versions of a store's study, and which results are still valid
    step_differences    how one step differs from the store's record of it
    study_comparison    what differs between a store's study and the one that is to be run
    revising            deciding which results the next revision discards
    prepared            the values that the study's `prepare` function has returned
    findings            the records of what the checks on the results have found
    peak_memory         the record of how much memory the runs have needed
    doubts              the reasons not to trust some results, for status and tables
    archive             the store's copies of the study's files
    extraction          writing those copies out again, so that they can be run
    dataset             opening a store as an `xarray.Dataset`
    from_dataset        reading such a dataset as if it were a store
    location            the paths at which a store cannot be kept
    run_notes           the folder beside a store, with the lock and the heartbeats of its runs
"""
