"""The exceptions that mcsim raises on purpose.

Their messages are written for the user, so the command line shows them without a traceback.
"""


class InputError(ValueError):
    """A spec, data file, store or argument cannot be used. The message gives the remedy.

    It is a `ValueError`. The command line shows its message, and exits with the code 2.

    Examples
    --------
    >>> import mcsim
    >>> try:
    ...     mcsim.Experiment(simulate=lambda rng: rng.normal(), analyse=abs, rep=10)
    ... except mcsim.InputError as error:
    ...     print(error)
    rep: unknown key. Did you mean 'reps'?
    """


class RunError(RuntimeError):
    """A run could not finish. What it had computed is in the store.

    It is a `RuntimeError`, for causes such as a full disk, a lost cluster, or a study in which
    every replication fails. If only some fail, the run continues, and the variable `status` of its
    results marks them. The command line shows the error's message, and exits with the code 1.

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Experiment(simulate=lambda: 0, analyse=lambda x: 1 / x)
    >>> try:
    ...     mcsim.run(study, reps=2)
    ... except mcsim.RunError as error:
    ...     print(str(error).splitlines()[0])
    the study fails everywhere. The first 2 replications failed for method analyse:
    """


class CannotLoadStudy(RunError):
    """A worker cannot begin to run the study, as when its machine lacks a package."""


class CodeChanged(InputError):
    """The user's code or data has changed since the results in a store were computed.

    `mcsim run` catches this, to ask whether to keep those results or to compute them again.
    """


class StoreInUse(InputError):
    """Another run is writing to the store."""


class Stopped(Exception):
    """The run was asked to stop, and has saved the results that it had computed."""
