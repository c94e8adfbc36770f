"""Reading an experiment's spec, and turning it into a study of plain functions.

The modules, in reading order:

- `experiment`: the public class `Experiment`, for a spec that is written in Python.
- `checked`: `CheckedExperiment`, which takes a spec through the steps below. The driver uses it.
- `keys`: reading the file, and merging it with `use` and `--set`.
- `spec`: validating the top-level keys.
- `grids`: working out which cells there are.
- `cells`: building each cell's steps, which imports the user's code.
"""

from mcsim.experiment.experiment import Experiment

__all__ = ["Experiment"]
