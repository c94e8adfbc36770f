"""mcsim's lasso, for a comparison with quantreg's in quantreg_lasso.R."""

import numpy as np

from mcsim.processes import Sample
from mcsim.quantile import fit


def lasso(data: Sample, tau: float, penalty: float) -> dict[str, np.ndarray | float]:
    """Minimise the summed check loss plus `penalty` times the summed absolute slopes."""
    result = fit(data.x, data.y, tau, l1=penalty)
    return {"slope": result.coef, "error": result.coef - data.beta, "objective": result.objective}
