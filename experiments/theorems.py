"""What the experiments on the paper's theorems measure in one sample."""

import numpy as np
import pandas as pd

from mcsim.estimators import ALQR, MCPQR, QR, SCADQR, LassoQR
from mcsim.processes import Sample

MODELS = {"QR": QR, "LASSO": LassoQR, "ALQR": ALQR, "SCAD": SCADQR, "MCP": MCPQR}


def by_block(values: np.ndarray, sample: Sample) -> pd.Series:
    """The first predictor's value in each block. Predictors are named after their block."""
    blocks = pd.Index([name.rpartition("_")[0] for name in sample.names], name="predictor")
    return pd.Series(values, blocks)[~blocks.duplicated()]


def errors(sample: Sample, model: str, tau: float) -> dict[str, pd.Series]:
    fit = MODELS[model](tau).fit(sample.x, sample.y)
    return {"error": by_block(fit.coef_ - sample.beta, sample)}


def selection(
    sample: Sample, model: str, lam: str, tau: float, standardize: bool = False
) -> dict[str, float]:
    selected = MODELS[model](tau, lam, standardize=standardize).fit(sample.x, sample.y).coef_ != 0
    relevant = sample.beta != 0
    return {
        "true_model": (selected == relevant).all(),
        "wrongly_in": (selected & ~relevant).sum(),
        "wrongly_out": (~selected & relevant).sum(),
    }


def intervals(sample: Sample, model: str, tau: float) -> dict[str, pd.Series]:
    """A predictor that is not selected gets the interval [0, 0]."""
    fit = MODELS[model](tau).fit(pd.DataFrame(sample.x, columns=sample.names), sample.y)
    half = 1.959964 * fit.summary().table["std_err"].reindex(sample.names, fill_value=0).to_numpy()
    ends = {"lower": fit.coef_ - half, "upper": fit.coef_ + half, "beta": sample.beta}
    return {name: by_block(values, sample) for name, values in ends.items()}
