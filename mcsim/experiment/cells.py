"""From an experiment's tables to the steps of each cell."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mcsim.common.expressions import cell_names, evaluate
from mcsim.common.spec_files import folder_of, keep_origins, key_location
from mcsim.common.validation import InvalidKey, SpecT, validate, with_location
from mcsim.engine.study.design import Cell, Step, bind_arguments
from mcsim.engine.study.grid import CellLevels
from mcsim.engine.usercode.identity import as_json
from mcsim.engine.usercode.importing import CodeReference, Importer
from mcsim.engine.usercode.ownership import is_user_file, module_path
from mcsim.engine.usercode.packing import Reconstruction
from mcsim.errors import InputError
from mcsim.estimators.penalty_factors import check_factors
from mcsim.forecast.methods import Estimator, configured, regressor_forecast
from mcsim.forecast.scores import score_estimator, score_function
from mcsim.forecast.windows import Evaluation
from mcsim.processes.dgp import DGP, resolve_used_blocks

METHOD_KINDS = ("estimator", "analyse", "forecaster", "regressor")


class CellBuilder:
    def __init__(self, table: dict[str, Any], source: str, importer: Importer) -> None:
        self.table, self.source, self._importer = table, source, importer
        self.method_names = list(table.get("methods") or ["analyse"])
        self._validated: dict[str, Any] = {}
        self._objects: dict[tuple[Any, ...], tuple[Any, dict[str, Any] | None]] = {}
        self.named: list[CodeReference] = []  # in the order of their imports
        self.recipes: dict[int, Reconstruction] = {}  # by id, for what a runner gets from those
        self.used: set[str] = set()  # the factors and parameters that anything reads

    def cell(self, labels: CellLevels, factors: CellLevels) -> Cell:
        names = cell_names(self.table.get("parameters", {}), factors, self.used)
        keys = ("simulate", "dgp", "analyse", "methods", "forecast")
        varying = keep_origins(self.table, ((k, v) for k, v in self.table.items() if k in keys))
        table = evaluate(varying, names, self.source, self.used)
        simulate = self._simulation(table, names)
        evaluation = self._validate(Evaluation, table.get("forecast") or {}, "forecast")
        methods = [self._method(table, name, names, evaluation) for name in self.method_names]
        if isinstance(simulate.function, DGP):
            self._check_forecasts(table, simulate.function, evaluation, methods)
            self._check_factors(table, simulate.function, evaluation, methods)
        return Cell(labels, simulate, methods)

    def _validate(self, model: type[SpecT], table: object, *at: str) -> SpecT:
        """Cells that agree on a table share its spec."""
        if isinstance(table, model):
            return table
        key = json.dumps([at, as_json(table)])
        if key not in self._validated or '"<' in key:
            self._validated[key] = validate(model, table, self.source, at)
        return self._validated[key]

    def _simulation(self, table: dict[str, Any], names: dict[str, Any]) -> Step:
        process = table.get("dgp")
        if process is None:
            return self._bound(table, "simulate", names, {}, leading=0)
        if isinstance(process, dict):
            process = evaluate(resolve_used_blocks(process), names, self.source, self.used)
        return Step(self._validate(DGP, process, "dgp"), {}, True, is_bundled=True)

    def _method(
        self, table: dict[str, Any], name: str, names: dict[str, Any], evaluation: Evaluation
    ) -> Step | None:
        if not table.get("methods"):
            return self._bound(table, "analyse", names, {}, leading=1)
        method = table["methods"][name]
        if not isinstance(method, dict):
            if hasattr(method, "get_params"):
                return _forecasting(regressor_forecast, {"regressor": method}, evaluation)
            return self._bound(table["methods"], name, names, {}, leading=1)
        kinds = [kind for kind in METHOD_KINDS if kind in method]
        if len(kinds) != 1:
            raise InputError(
                f"{key_location(table, ['methods', name], self.source)}: has the keys {list(method)}. "
                f"Give exactly one of {', '.join(METHOD_KINDS)}"
            )
        if not method.get("when", True):
            return None
        own = keep_origins(method, ((k, v) for k, v in method.items() if k not in ("when", *kinds)))
        if kinds == ["analyse"]:
            return self._bound(method, "analyse", names, own, leading=1)
        if kinds == ["forecaster"]:
            step = self._bound(method, "forecaster", names, own, leading=4)
            return _forecasting(step.function, step.arguments, evaluation, step.named)
        if kinds == ["regressor"]:
            regressor, named = self._regressor(method, own)
            return _forecasting(regressor_forecast, {"regressor": regressor}, evaluation, named)
        own["estimator"] = method["estimator"]
        estimator = self._validate(Estimator, own, "methods", name)
        arguments = {"method": estimator, "evaluation": evaluation}
        return Step(score_estimator, arguments, False, is_bundled=True)

    def _object(self, table: dict[str, Any], key: str) -> tuple[Any, dict[str, Any] | None]:
        """`table[key]` itself, or the object that it names with what a store records of that."""
        if not isinstance(table[key], str):
            return table[key], None
        reference = table[key], folder_of(table, key)
        if reference not in self._objects:
            try:
                self._objects[reference] = self._imported(*reference)
            except InputError as error:
                raise InputError(f"{key_location(table, [key])}: {error}") from None
        return self._objects[reference]

    def _imported(self, reference: str, folder: Path) -> tuple[Any, dict[str, Any] | None]:
        folder = Path(self._importer.snapshot.cwd, folder).resolve()
        named = CodeReference.read(reference, folder)
        value, file = self._importer.load(named, folder), module_path(named.module())
        if named.where == "__main__":  # which a runner cannot import
            return value, None
        self.named.append(named)
        self.recipes[id(value)] = CodeReference.load, (named,)
        if not (file and is_user_file(file)):
            return value, {"library": reference}
        return value, {
            "file": self._importer.snapshot.name_of(file),
            "name": named.name,
        }

    def _bound(
        self,
        table: dict[str, Any],
        key: str,
        names: dict[str, Any],
        own: dict[str, Any],
        leading: int,
    ) -> Step:
        function, named = self._object(table, key)
        try:
            step = bind_arguments(function, names, own, leading)
        except TypeError as error:
            raise InputError(f"{key_location(table, [key], self.source)}: {error}") from None
        self.used.update(names if "params" in step.arguments else step.arguments)
        return step._replace(named=named)

    def _regressor(
        self, method: dict[str, Any], options: dict[str, Any]
    ) -> tuple[Any, dict[str, Any] | None]:
        given, named = self._object(method, "regressor")
        try:
            regressor = configured(given, options)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{key_location(method, ['regressor'], self.source)}: {error}"
            ) from None
        if named and '"<' not in json.dumps(as_json(options)):
            self._objects[id(regressor),] = regressor, None  # so that its id stays its own
            self.recipes[id(regressor)] = configured, (given, options)
            return regressor, named | {"options": as_json(options)}
        return regressor, named

    def _check_forecasts(
        self, table: dict[str, Any], process: DGP, evaluation: Evaluation, steps: list[Step | None]
    ) -> None:
        try:
            if evaluation.expected and (process.error_df or 2) <= 1:
                raise InvalidKey(
                    "expected",
                    f"with df = {process.error_df:g} the error has no mean, so every expected "
                    "loss is infinite. Choose a df above 1, or remove this key",
                )
            n, p = evaluation.arranged_shape(process.n, len(process.names))
            for step in filter(None, steps):
                if step.function in (score_estimator, score_function):
                    evaluation.window_length(n)
                method = step.arguments.get("method")
                if isinstance(method, Estimator) and method.needs_plain_fit:
                    evaluation.check_room(n, p, method.estimator.upper())
        except InvalidKey as problem:
            raise with_location(problem, table, self.source, "forecast") from None

    def _check_factors(
        self, table: dict[str, Any], process: DGP, evaluation: Evaluation, steps: list[Step | None]
    ) -> None:
        for name, step in zip(self.method_names, steps, strict=True):
            method = step.arguments.get("method") if step else None
            if isinstance(method, Estimator) and method.penalty_factor is not None:
                lags = evaluation.lag_names(process.names)
                try:
                    check_factors(method.penalty_factor, process.names, lags)
                except InvalidKey as problem:
                    raise with_location(problem, table, self.source, "methods", name) from None


def _forecasting(
    function: Callable[..., Any],
    options: dict[str, Any],
    evaluation: Evaluation,
    named: dict[str, Any] | None = None,
) -> Step:
    arguments = {"function": function, "options": options, "evaluation": evaluation}
    return Step(score_function, arguments, True, named=named)
