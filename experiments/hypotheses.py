"""Search for settings that explain the printed counts and λ, and test the best on another seed."""

from decimal import Decimal
from pathlib import Path

import numpy as np
import other_settings as settings
import pandas as pd

import mcsim

PUBLISHED = Path(__file__).with_name("published_simulation.csv")
SEARCH, TEST = {"seed": 1, "reps": 150}, {"seed": 2, "reps": 500}
FAMILY = ["estimator", "metric", "tables"]
SETTING = ["method", "rule", "units"]
UNITS = {"λ": 1, "2λ": 2, "λ/n": 1 / settings.WINDOW, "2λ/n": 2 / settings.WINDOW}
DEFAULTS = {"LASSO": ("LASSO", "2λ"), "ALQR": ("ALQR, γ = 1", "λ/n")}


def printed() -> pd.DataFrame:
    rows = pd.read_csv(PUBLISHED, converters={"value": Decimal})
    rows = rows.query("metric in ['selected', 'lambda'] and method != 'RIDGE'")
    return rows.rename(columns={"method": "estimator"}).assign(
        tables=np.where(rows["rho"] == 0, "main", "appendix"),
        criterion=rows["criterion"].replace("unstated", "BIC"),
        tau=np.minimum(rows["tau"], 1 - rows["tau"]).round(2),
        digit=[10.0 ** each.as_tuple().exponent for each in rows["value"]],
        value=rows["value"].astype(float),
    )


def scores(weightings: list[str], seed: int, reps: int) -> pd.DataFrame:
    """For each family of printed cells and each setting, how well they agree."""
    experiment = mcsim.Experiment(
        grid={"scenario": [1, 2, 3], "rho": [0.0, 0.1, 0.5, 0.9]},
        dgp={"use": "= f'scenario-{scenario}'", "innovations": {"correlation": "= rho"}},
        methods={k: {"analyse": settings.choices, **settings.WEIGHTINGS[k]} for k in weightings},
    )
    mcsim.run(experiment, store := f"paper-hypotheses-{seed}.zarr", seed=seed, reps=reps)
    ours = mcsim.summarise(store)
    ours["estimator"] = ours["method"].str.partition(",")[0]
    keys = ["scenario", "rho", "criterion", "tau", "estimator", "metric"]
    cells = ours.merge(printed(), on=keys, suffixes=("", "_printed"))
    cells["units"] = [list(UNITS) if each == "lambda" else [""] for each in cells["metric"]]
    cells = cells.explode("units")
    factor = cells["units"].map(UNITS).fillna(1)
    noise = factor * cells["mcse"] * np.sqrt(1 + reps / 1000)
    error = np.hypot(noise, cells["digit"] / np.sqrt(12))
    cells["z"] = (factor * cells["value"] - cells["value_printed"]).abs() / error
    cells["agrees"] = cells["z"] <= 3
    cells["misfit"] = np.log1p(cells["z"] ** 2)  # one wild cell must not decide the search
    figures = {"agree": ("agrees", "sum"), "cells": ("z", "size"), "largest": ("z", "max")}
    return cells.groupby(FAMILY + SETTING).agg(misfit=("misfit", "mean"), **figures)


def main() -> None:
    searched = scores(list(settings.WEIGHTINGS), **SEARCH)
    best = searched.groupby(FAMILY)["misfit"].idxmin().tolist()
    needed = {key[3] for key in best} | {weighting for weighting, _ in DEFAULTS.values()}
    tested = scores(sorted(needed), **TEST)
    print("# Other settings for the counts and λ\n")
    print(
        f"Each of {len(settings.WEIGHTINGS)} weightings is read by {len(settings.RULES)} rules, "
        f"in {SEARCH['reps']} replications of each design's first window. The best setting for "
        f"each family of printed cells is then tested in {TEST['reps']} replications with another "
        "seed. The figures are the test's. A cell agrees if it lies within three standard errors.\n"
    )
    print("| family | setting | cells that agree | largest z |\n|---|---|--:|--:|")
    for key in best:
        estimator, metric, tables = family = key[:3]
        weighting, units = DEFAULTS[estimator]
        default = (*family, weighting, "default rules", units * (metric == "lambda"))
        for name, each in ((f"{estimator}, {metric}, {tables}", default), ("", key)):
            row, text = tested.loc[each], "; ".join(filter(None, each[3:]))
            text = text if name else f"best: {text}"
            print(f"| {name} | {text} | {row.agree:.0f} of {row.cells:.0f} | {row.largest:.1f} |")


if __name__ == "__main__":
    main()
