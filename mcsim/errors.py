"""The errors whose message says it all, so that the command line shows them without a traceback."""


class InputError(ValueError):
    """A spec, data file, store or argument cannot be used. The message gives the remedy."""


class RunError(RuntimeError):
    """A run could not finish. What it had computed is in the store."""


class CodeChanged(InputError):
    """The user's code is no longer the code whose results a store holds."""


class Stopped(Exception):
    """The run was asked to stop, and has saved what it had."""
