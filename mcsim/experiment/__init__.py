"""An experiment's spec, and its translation into a study of plain functions."""

from mcsim.experiment.experiment import Experiment

__all__ = ["Experiment"]
