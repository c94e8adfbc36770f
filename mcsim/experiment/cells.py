"""Build each cell's steps, the simulation and the methods, from an experiment's keys.

For one cell, the builder evaluates the expressions in the keys, imports the code that they name,
and binds that code's arguments. The result is a `Cell` of plain functions, which is all that the
engine sees. This is where the econometrics meets the engine: a data-generating process becomes the
simulation step, and a forecasting method becomes a step that scores its forecasts.

A *table* is a dict of keys, as in TOML. A cell's *variables* are its factors and parameters, by
name. docs/glossary.md defines experiment, spec, cell, factor, step and store.

Do not rename a step's arguments, such as "evaluation". A store records them by name, so the steps
in existing stores would look changed.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from mcsim.common.expressions import cell_variables, evaluate, is_expression
from mcsim.common.spec_files import folder_of, keep_origins, key_location
from mcsim.common.types import Json, Keys, UserFunction, UserValue
from mcsim.common.validation import InvalidKey, SpecT, validate, with_location
from mcsim.engine.study.binding import bind_arguments, defaults_of
from mcsim.engine.study.design import Arguments, Cell, NamedCode, Step
from mcsim.engine.study.grid import CellLabels, CellLevels
from mcsim.engine.usercode.identity import as_json, is_plain
from mcsim.engine.usercode.importing import CodeReference, Importer
from mcsim.engine.usercode.ownership import is_user_file, module_path
from mcsim.engine.usercode.packing import Reconstruction
from mcsim.engine.usercode.r.functions import RFunction
from mcsim.engine.usercode.r.values import as_python_data
from mcsim.errors import InputError
from mcsim.forecast.methods import BuiltInMethod, check_penalty_factors, validate_method
from mcsim.forecast.scores import score_estimator, score_function
from mcsim.forecast.user_methods import configure_regressor, forecast_with_regressor
from mcsim.forecast.windows import Evaluation
from mcsim.processes.dgp import DGP, resolve_used_blocks

# A method's table has exactly one of these keys.
METHOD_KINDS = ("estimator", "analyse", "forecaster", "regressor")
# The keys of an experiment that describe its steps. Their values may differ between cells.
_STEP_KEYS = ("simulate", "dgp", "analyse", "methods", "forecast")


class _Code(NamedTuple):
    """A function or regressor, and the store's record of its name. `named` is None if unnamed."""

    value: UserValue
    named: NamedCode | None


class CellBuilder:
    """Builds the cells of one experiment, and notes which code and variables they use.

    `table` holds the experiment's keys, and `source` is its file, for error messages.
    """

    def __init__(self, table: Keys, source: str, importer: Importer) -> None:
        self.table = table
        self.source = source
        self.method_names = list(table.get("methods") or ["analyse"])
        self.named: list[CodeReference] = []  # the code that the spec names, in order of import
        # By the `id` of a named object, the call with which a worker process rebuilds it.
        self.recipes: dict[int, Reconstruction] = {}
        self.used: set[str] = set()  # the factors and parameters that anything reads
        self._importer = importer
        self._imported: dict[tuple[str, Path], _Code] = {}
        self._regressors: list[UserValue] = []  # kept alive, since `recipes` is keyed by their ids
        # Validated specs by their keys as JSON, so that cells with equal keys share one object.
        self._processes: dict[str, DGP] = {}
        self._evaluations: dict[str, Evaluation] = {}
        self._built_in_methods: dict[str, BuiltInMethod] = {}

    def cell(self, labels: CellLabels, levels: CellLevels, prepared: Arguments) -> Cell:
        """Return the cell with these levels. Raises `InputError` if a key is invalid there.

        `prepared` has the further parameters that the experiment's `prepare` has returned.
        """
        variables = self._variables(levels) | prepared
        step_keys = ((key, value) for key, value in self.table.items() if key in _STEP_KEYS)
        table = evaluate(
            keep_origins(self.table, step_keys), _for_python(variables), self.source, self.used
        )
        simulate = self._simulation_step(table, variables)
        evaluation = self._validate(
            self._evaluations, Evaluation, table.get("forecast") or {}, "forecast"
        )
        methods = [
            self._method_step(table, name, variables, evaluation) for name in self.method_names
        ]
        # A declared process has a known size, so these mistakes can be found before any run.
        if isinstance(simulate.function, DGP):
            self._check_evaluation(table, simulate.function, evaluation, methods)
            self._check_penalty_factors(table, simulate.function, evaluation, methods)
        return Cell(labels, simulate, methods)

    def prepare_step(self, levels: CellLevels) -> Step:
        """Return the step that calls the experiment's `prepare` in the cell with these levels."""
        return self._function_step(self.table, "prepare", self._variables(levels), {}, leading=0)

    def import_named_code(self) -> None:
        """Import the code that the keys name, for an experiment whose cells cannot be built yet.

        A mistake then shows before `prepare` has run, and the code is among the study's files. Code
        that an expression names, or that `when` may leave out, waits until a cell needs it.
        """
        places = [(self.table, key) for key in ("prepare", "simulate", "analyse")]
        methods = self.table.get("methods") or {}
        for name, method in methods.items():
            if not isinstance(method, dict):
                places.append((methods, name))
            elif method.get("when", True) is True:
                places += [(method, kind) for kind in METHOD_KINDS if kind != "estimator"]
        for table, key in places:
            if key in table and not is_expression(table[key]):
                self._code(table, key)

    def _variables(self, levels: CellLevels) -> Arguments:
        return cell_variables(self.table.get("parameters", {}), levels, self.used)

    def _validate(
        self, cache: dict[str, SpecT], model: type[SpecT], keys: Keys | SpecT, table_name: str
    ) -> SpecT:
        if isinstance(keys, model):
            return keys
        return _shared_spec(cache, keys, lambda: validate(model, keys, self.source, (table_name,)))

    def _simulation_step(self, table: Keys, variables: Arguments) -> Step:
        process = table.get("dgp")
        if process is None:
            return self._function_step(table, "simulate", variables, {}, leading=0)
        if isinstance(process, dict):  # what `use` brings in may hold further expressions
            process = evaluate(
                resolve_used_blocks(process), _for_python(variables), self.source, self.used
            )
        process = self._validate(self._processes, DGP, process, "dgp")
        return Step(process, {}, takes_rng=True, is_bundled=True)

    def _method_step(
        self, table: Keys, name: str, variables: Arguments, evaluation: Evaluation
    ) -> Step | None:
        """Return the step of the method `name`, or None if its `when` is false in this cell."""
        if not table.get("methods"):
            return self._function_step(table, "analyse", variables, {}, leading=1)
        method = table["methods"][name]
        if not isinstance(method, dict):
            if hasattr(method, "get_params"):  # a scikit-learn regressor
                return _scoring_step(forecast_with_regressor, {"regressor": method}, evaluation)
            return self._function_step(table["methods"], name, variables, {}, leading=1)

        kinds = [kind for kind in METHOD_KINDS if kind in method]
        if len(kinds) != 1:
            location = key_location(table, ["methods", name], self.source)
            raise InputError(
                f"{location}: has the keys {list(method)}. "
                f"Give exactly one of {', '.join(METHOD_KINDS)}"
            )
        if not method.get("when", True):
            return None
        kind = kinds[0]
        further_keys = ((key, value) for key, value in method.items() if key not in ("when", kind))
        options = keep_origins(method, further_keys)
        if kind == "analyse":
            return self._function_step(method, "analyse", variables, options, leading=1)
        if kind == "forecaster":  # its four data arguments are x, y, x_new and taus
            step = self._function_step(method, "forecaster", variables, options, leading=4)
            scoring = _scoring_step(step.function, step.arguments, evaluation, step.named)
            return scoring._replace(takes_replication=step.takes_replication)
        if kind == "regressor":
            regressor, named = self._regressor(method, options)
            arguments = {"regressor": regressor}
            return _scoring_step(forecast_with_regressor, arguments, evaluation, named)

        options["estimator"] = method["estimator"]
        built_in = _shared_spec(
            self._built_in_methods,
            options,
            lambda: validate_method(options, self.source, ("methods", name)),
        )
        arguments = {"method": built_in, "evaluation": evaluation}
        return Step(score_estimator, arguments, takes_rng=False, is_bundled=True)

    def _function_step(
        self, table: Keys, key: str, variables: Arguments, options: Keys, leading: int
    ) -> Step:
        """Return a step that calls `table[key]`, whose first `leading` arguments are the data."""
        function, named = self._code(table, key)
        if not isinstance(function, RFunction):
            variables = _for_python(variables)
        try:
            step = bind_arguments(function, variables, options, leading)
        except TypeError as error:
            raise InputError(f"{key_location(table, [key], self.source)}: {error}") from None
        # A function with the argument `params` receives all variables, and may read any of them.
        self.used.update(variables if "params" in step.arguments else step.arguments)
        return step._replace(named=named)

    def _regressor(self, method: Keys, options: Keys) -> _Code:
        """Return the method's scikit-learn regressor, with `options` set."""
        template, named = self._code(method, "regressor")
        try:
            regressor = configure_regressor(template, options)
        except (TypeError, ValueError) as error:
            location = key_location(method, ["regressor"], self.source)
            raise InputError(f"{location}: {error}") from None
        if named is None or not is_plain(options):
            return _Code(regressor, named)
        # The name and the options describe the regressor fully, so each worker can rebuild it.
        self._regressors.append(regressor)
        self.recipes[id(regressor)] = configure_regressor, (template, options)
        return _Code(regressor, {**named, "options": as_json(options)})

    def _code(self, table: Keys, key: str) -> _Code:
        """Return the object `table[key]`. A string such as "file.py:fit" is imported first."""
        if not isinstance(table[key], str):
            return _Code(table[key], None)
        name_and_folder = table[key], folder_of(table, key)
        if name_and_folder not in self._imported:
            try:
                self._imported[name_and_folder] = self._import(*name_and_folder)
            except InputError as error:
                raise InputError(f"{key_location(table, [key])}: {error}") from None
        return self._imported[name_and_folder]

    def _import(self, name: str, folder: Path) -> _Code:
        folder = Path(self._importer.snapshot.cwd, folder).resolve()
        reference = CodeReference.read(name, folder)
        value = self._importer.load(reference, folder)
        if reference.where == "__main__":  # a worker cannot import `__main__`: pickle the object
            return _Code(value, None)
        self.named.append(reference)
        self.recipes[id(value)] = CodeReference.load, (reference,)
        if reference.is_in_r:
            relative_path = self._importer.snapshot.name_of(reference.where)
            return _Code(
                value, {"file": relative_path, "name": reference.name, "r_files": value.files}
            )
        file = module_path(reference.module())
        if file and is_user_file(file):
            relative_path = self._importer.snapshot.name_of(file)
            return _Code(value, {"file": relative_path, "name": reference.name})
        return _Code(value, {"library": name})

    def _check_evaluation(
        self, table: Keys, process: DGP, evaluation: Evaluation, steps: list[Step | None]
    ) -> None:
        """Raise `InputError` if the keys of `[forecast]` do not suit the process's samples."""
        try:
            if evaluation.expected and process.error_df is not None and process.error_df <= 1:
                raise InvalidKey(
                    "expected",
                    f"with df = {process.error_df:g} the error has no mean, so every expected "
                    "loss is infinite. Choose a df above 1, or remove this key",
                )
            n, p = evaluation.shape_of_pairs(process.n, len(process.names))
            for step in filter(None, steps):
                if step.function in (score_estimator, score_function):
                    evaluation.window_length(n)  # raises if no window fits
                method = _built_in_method(step)
                if method and method.needs_unpenalised_fit:
                    evaluation.check_window_fits(n, p, method.estimator.upper())
        except InvalidKey as problem:
            raise with_location(problem, table, self.source, "forecast") from None

    def _check_penalty_factors(
        self, table: Keys, process: DGP, evaluation: Evaluation, steps: list[Step | None]
    ) -> None:
        for name, step in zip(self.method_names, steps, strict=True):
            if method := _built_in_method(step):
                try:
                    check_penalty_factors(method, evaluation, process.names)
                except InvalidKey as problem:
                    raise with_location(problem, table, self.source, "methods", name) from None


def _for_python(variables: Arguments) -> Arguments:
    """Convert the values that a `prepare` in R has returned. Functions in R need no conversion."""
    return {name: as_python_data(value) for name, value in variables.items()}


def _shared_spec(cache: dict[str, SpecT], keys: UserValue, make: Callable[[], SpecT]) -> SpecT:
    """Return the spec that `make` builds from `keys`, and reuse it for cells with equal keys."""
    text = json.dumps(as_json(keys))
    # Different objects may have the same placeholder, so equal JSON does not imply equal keys.
    if text not in cache or not is_plain(keys):
        cache[text] = make()
    return cache[text]


def default_arguments(step: Step) -> dict[str, Json]:
    """Return the plain defaults of the user's function, keyed as in the step's identity."""
    is_forecaster = step.function is score_function
    defaults = defaults_of(step.arguments["function"] if is_forecaster else step.function)
    prefix = "options." if is_forecaster else ""
    return {prefix + name: as_json(value) for name, value in defaults.items() if is_plain(value)}


def _built_in_method(step: Step | None) -> BuiltInMethod | None:
    return step.arguments["method"] if step and step.function is score_estimator else None


def _scoring_step(
    function: UserFunction,
    options: Arguments,
    evaluation: Evaluation,
    named: NamedCode | None = None,
) -> Step:
    """Return a step that forecasts with the user's function, and scores the forecasts."""
    arguments = {"function": function, "options": options, "evaluation": evaluation}
    return Step(score_function, arguments, takes_rng=True, named=named)
