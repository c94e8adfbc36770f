"""An experiment, from a file or from Python."""

from pathlib import Path
from typing import Any

from .checked import CheckedExperiment, read_experiment


class Experiment:
    """Takes the keys of an experiment file, with functions and objects in place of their names.

    Experiment(simulate=draw, analyse=estimate, grid={"n": [10, 100]}, reps=1000)
    """

    def __init__(self, **keys: Any) -> None:
        self._checked = CheckedExperiment(
            {key: value for key, value in keys.items() if value is not None}
        )

    def __repr__(self) -> str:
        factors, methods = self._checked.grid.factors, self._checked.methods
        return f"<Experiment with the grid {factors} and the methods {methods}>"


def resolve(experiment: Experiment | str | Path, settings: dict[str, Any]) -> CheckedExperiment:
    """A bundled name, a path or an `Experiment`, with the values at dotted keys overridden."""
    if isinstance(experiment, Experiment):
        return CheckedExperiment(experiment._checked.table, None, settings)
    return read_experiment(experiment, settings)
