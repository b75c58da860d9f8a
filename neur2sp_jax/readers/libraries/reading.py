"""Reads a model of any supported library as a `Program`. A library is imported only when used."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import distinct, natural_order
from neur2sp_jax.readers.libraries.cvxpy_objects import read_cvxpy
from neur2sp_jax.readers.libraries.gurobi_objects import read_gurobi_with_terms
from neur2sp_jax.readers.libraries.linopy_objects import read_linopy
from neur2sp_jax.readers.smps.lp_core import highs_program
from neur2sp_jax.readers.staging.linear_program import ModelColumn, ModelRow, Program, assemble


def read_model(model: Any, first_stage: Sequence[str] = ()) -> Program:
    """A model of any of the libraries in `_READERS`, with its logical terms made linear."""
    for kind in type(model).__mro__:
        if reader := _READERS.get((kind.__module__.partition(".")[0], kind.__name__)):
            try:
                return reader(model, first_stage)
            except InputError:
                raise
            except (ValueError, TypeError, ArithmeticError) as error:  # Such as an unset Param.
                raise InputError(f"The model's numbers cannot be evaluated: {error}") from error
    raise InputError(
        f"The function returned {type(model).__name__}. It must return a gurobipy Model, a Pyomo "
        "ConcreteModel, a PuLP LpProblem, a highspy Highs, a linopy Model or a cvxpy Problem."
    )


def _read_pyomo(model: Any, first_stage: Sequence[str]) -> Program:
    from neur2sp_jax.readers.libraries.pyomo_objects import read_pyomo

    return read_pyomo(model, first_stage)


def _read_pulp(model: Any) -> Program:
    def linear(name: str, terms: Any, *limits: float | None) -> ModelRow:
        pairs = list(terms.items())
        return ModelRow(name, [v for v, _ in pairs], [c for _, c in pairs], terms.constant, *limits)

    def describe(variable: Any) -> ModelColumn:
        if variable.cat not in ("Continuous", "Integer", "Binary", "continuous"):
            raise InputError(
                f"{variable.name} has the category {variable.cat!r}, which PuLP does not know and "
                "solves as continuous. Write 'Continuous', 'Integer' or 'Binary'."
            )
        integer = variable.cat in ("Integer", "Binary")
        return ModelColumn(variable.name, variable.lowBound, variable.upBound, integer)

    if model.has_sos() if hasattr(model, "has_sos") else model.sos1 or model.sos2:
        raise InputError("The model has SOS constraints. Only linear models are supported.")
    if model.objective is None:
        raise InputError("The model has no objective. Add one.")
    constraints = model.constraints() if callable(model.constraints) else model.constraints.values()
    limits = {-1: (None, 0), 0: (0, 0), 1: (0, None)}
    rows = [
        linear(row.name or f"_C{number}", row, *limits[row.sense])
        for number, row in enumerate(constraints, 1)
    ]
    variables = sorted(model.variables(), key=lambda variable: natural_order(variable.name))
    objective = linear("The objective", model.objective)
    # PuLP 4 makes a new object each time it hands out a variable, and numbers them.
    key = attrgetter("id") if variables and hasattr(variables[0], "id") else id
    full = assemble(variables, describe, objective, rows, key)
    return Program(full, model.sense < 0, float(model.objective.constant), model.name)


def _read_highs(model: Any) -> Program:
    def named(names: list[str], count: int, letter: str) -> list[str]:
        padded = [*names, *[""] * (count - len(names))]
        return distinct([name or f"{letter}{position}" for position, name in enumerate(padded)])

    if model.getNumLinearObjectives():
        raise InputError("The model has several objectives. Give it one.")
    stored = model.getModel()
    lp = stored.lp_
    names = named(lp.col_names_, lp.num_col_, "C"), named(lp.row_names_, lp.num_row_, "R")
    return highs_program(stored, lp.model_name_ or "model", *names)


_READERS: dict[tuple[str, str], Callable[[Any, Sequence[str]], Program]] = {
    ("gurobipy", "Model"): read_gurobi_with_terms,
    ("pyomo", "Model"): _read_pyomo,
    ("pulp", "LpProblem"): lambda model, _: _read_pulp(model),
    ("highspy", "Highs"): lambda model, _: _read_highs(model),
    ("linopy", "Model"): lambda model, _: read_linopy(model),
    ("cvxpy", "Problem"): lambda model, _: read_cvxpy(model),
}
