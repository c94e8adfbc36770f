"""Out-of-sample forecasts of observed series, through the code that the simulations use."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..forecast.methods import Estimator, Forecasts
from ..forecast.scores import each_forecast
from ..forecast.windows import Evaluation
from ..report.moments import Moments
from ..report.series import Entry
from ..report.spec import Presentation, Summary
from ..report.summarised import Summarised
from ..report.tables import Field, Row, Table, arrange
from ..specs.model import Invalid
from ..study.grid import Grid
from .series import Series

BENCHMARK = "QUANT"

_SUMMARIES = {
    "fpe": Summary(title="Final prediction error (FPE)", best="lowest"),
    "r2": Summary(title="Out-of-sample R²", best="highest", digits=4),
    "hit_rate": Summary(title="Hit rate (outcomes below the forecast)", digits=3),
    "selected": Summary(title="Predictors selected", digits=2),
    "lambda": Summary(title="Tuning parameter λ"),
    "forecast": Summary(title="Forecast for the next period"),
}


class Backtest:
    """Each period's target is paired with the predictors of the period before."""

    def __init__(
        self, series: Series, evaluation: Evaluation, methods: dict[str, Estimator], rearrange: bool
    ) -> None:
        x, y = series.frame[series.predictors].to_numpy(), series.frame[series.target].to_numpy()
        whole = np.isfinite(x[:-1]).all(axis=1) & np.isfinite(y[1:])
        x, y = x[[*whole, True]], y[1:][whole]
        self.series, self.periods = series, series.frame.index[1:][whole][-evaluation.forecasts :]
        try:
            for name in (name for name, method in methods.items() if method.needs_plain_fit):
                evaluation.check_room(len(y), x.shape[1], name)
            self.windows = evaluation.windows(x, y, series.predictors)
            methods = methods | {BENCHMARK: Estimator(estimator="quant")}
            self.forecasts = {
                name: method.forecast(self.windows) for name, method in methods.items()
            }
        except Invalid as problem:
            raise InputError(f"--{problem.keys[0]}: {problem}") from None
        except ValueError as problem:  # too few rows for the folds
            raise InputError(str(problem)) from None
        for each in self.forecasts.values() if rearrange else ():
            each.values[:, np.argsort(evaluation.taus)] = np.sort(each.values, axis=1)
        self.selecting = [
            k for k, method in methods.items() if method.estimator in ("lasso", "alqr")
        ]

    def variants(self) -> Iterator[tuple[str, str | None, int, Forecasts]]:
        """Each method under each of its criteria, with that criterion's place."""
        for name, forecasts in self.forecasts.items():
            for place, criterion in enumerate(forecasts.criteria or [None]):
                yield name, criterion, place, forecasts

    def figures(self) -> Summarised:
        """With the latest coefficients too, as the metrics coef:NAME."""
        names = ["intercept", *self.series.predictors]
        order = [*_SUMMARIES, *(f"coef:{name}" for name in names)]
        entries = sorted(self._entries(names), key=lambda entry: order.index(entry.metric))
        title = f"{self.series.target}, {self.periods[0]} to {self.periods[-1]}"
        shown = Presentation(title=title, summaries=_SUMMARIES)
        grid = Grid.of([{}], [len(self.periods)], {})
        return Summarised.of(grid, [entries], shown, ["criterion", "tau"], "forecasts")

    def _entries(self, names: list[str]) -> Iterator[Entry]:
        benchmark = each_forecast(self.forecasts[BENCHMARK], self.windows)["fpe"][..., 0]
        for method, criterion, place, forecasts in self.variants():
            scores = {k: v[..., place] for k, v in each_forecast(forecasts, self.windows).items()}
            figures: dict[str, Any] = {
                k: _moments(scores[k]).mean()[:2] for k in ("fpe", "hit_rate")
            }
            if method != BENCHMARK:
                with np.errstate(all="ignore"):
                    figures["r2"] = _moments(scores["fpe"], benchmark).skill()[:2]
            # Windows overlap almost wholly, so these have no simple standard error.
            kept = ["lambda"] * ("lambda" in scores) + ["selected"] * (method in self.selecting)
            plain = {key: scores[key].mean(axis=0) for key in kept}
            plain["forecast"] = forecasts.values[-1, :, place]
            if forecasts.coef is not None:
                latest = forecasts.coef[-1, :, place].T
                plain |= {f"coef:{name}": each for name, each in zip(names, latest, strict=True)}
            figures |= {key: (each, np.full(len(each), np.nan)) for key, each in plain.items()}
            for metric, (t, tau) in itertools.product(figures, enumerate(self.windows.taus)):
                labels = {"criterion": criterion, "tau": tau}
                value, error = (float(each[t]) for each in figures[metric])
                yield Entry(metric, method, labels, value, error, len(self.periods))

    def tables(self) -> list[Table]:
        figures = self.figures()
        scores = figures.frame[figures.frame["metric"].isin(list(_SUMMARIES))]
        tables = arrange(replace(figures, frame=scores))
        rows, names = [], np.array(self.series.predictors)
        for method, criterion, place, forecasts in self.variants():
            if method in self.selecting and forecasts.coef is not None:
                rows.append(Row.section(", ".join(filter(None, [method, criterion]))))
                for tau, coef in zip(self.windows.taus, forecasts.coef[-1, :, place], strict=True):
                    chosen = ", ".join(names[coef[1:] != 0]) or "none"
                    rows.append(Row.of(f"tau = {tau}", (Field(aside=chosen),)))
        if rows:
            note = f"From the window that ends in {self.periods[-1]}."
            tables.append(Table("The predictors behind the next forecast", [""], rows, note))
        return tables

    def history(self) -> pd.DataFrame:
        """Every forecast beside its outcome. The last period is called "next"."""
        periods, outcomes = [*self.periods, "next"], [*self.windows.outcomes, np.nan]
        rows = [
            (period, criterion, method, tau, forecasts.values[w, t, place], outcomes[w])
            for method, criterion, place, forecasts in self.variants()
            for t, tau in enumerate(self.windows.taus)
            for w, period in enumerate(periods)
        ]
        columns = ["period", "criterion", "method", "tau", "forecast", "outcome"]
        return pd.DataFrame(rows, columns=columns)


def _moments(a: np.ndarray, b: np.ndarray | None = None) -> Moments:
    moments = Moments(a.shape[1])
    moments.add(a, b)
    return moments
