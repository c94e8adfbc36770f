"""Reading an experiment's spec, and turning it into a study of plain functions.

The *spec* is the keys that the user writes, in TOML or in Python. The study has a *cell* for each
combination of factor levels, and each cell has *steps*: the simulation, and then each method.

The modules, in reading order:

- `experiment`: the public class `Experiment`, for a spec that is written in Python.
- `checked`: `CheckedExperiment`, which applies the modules below. Commands start from it.
- `keys`: reading the file, and merging it with `use` and `--set`.
- `spec`: validating the top-level keys.
- `grids`: working out which cells there are.
- `cells`: building each cell's steps, which imports the user's code.
- `prepare`: calling the function that returns further parameters for each cell.
- `unused_names`: finding the factors and parameters that nothing reads.
- `watch`: adding the files that the key `watch` names to the study.
- `submitted`: handing an experiment to a Slurm job, even one that was written in Python.
"""

from mcsim.experiment.experiment import Experiment

__all__ = ["Experiment"]
