"""Reads a model of any supported library as a `Program`. A library is imported only when used."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import distinct, listed, natural_order
from neur2sp_jax.problem.hessians import LINEAR_ROWS, of_products
from neur2sp_jax.problem.stage import Auxiliary, Stage
from neur2sp_jax.readers.libraries.cvxpy_objects import read_cvxpy
from neur2sp_jax.readers.libraries.gurobi_objects import read_gurobi_with_terms
from neur2sp_jax.readers.libraries.linopy_objects import read_linopy
from neur2sp_jax.readers.libraries.pyomo_terms import prepare
from neur2sp_jax.readers.smps.lp_core import highs_program
from neur2sp_jax.readers.staging.linear_program import Program
from neur2sp_jax.readers.staging.rewriting import linearised, named_columns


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


class _Column(NamedTuple):
    name: str
    lower: float | None
    upper: float | None
    integer: bool


class _Row(NamedTuple):
    """`lower <= constant + sum(coefficients * variables) <= upper`; `None` is no limit."""

    name: str
    variables: Iterable[Any]
    coefficients: Iterable[float]
    constant: float
    lower: float | None = None
    upper: float | None = None


def _assemble(
    variables: list[Any],
    describe: Callable[[Any], _Column],
    objective: _Row,
    rows: list[_Row],
    key: Callable[[Any], Any] = id,
) -> Stage:
    positions = {key(variable): position for position, variable in enumerate(variables)}
    columns = [describe(variable) for variable in variables]
    indices: list[int] = []
    data: list[float] = []
    ends = [0]
    for row in (objective, *rows):
        try:
            indices += map(positions.__getitem__, map(key, row.variables))
        except KeyError:
            raise InputError(f"{row.name} uses a variable of another model. Replace it.") from None
        data += row.coefficients
        ends.append(len(indices))
    matrix = sp.csr_array((np.array(data, float), indices, ends), (len(rows) + 1, len(columns)))
    return Stage(
        matrix[[0]].toarray()[0],
        matrix[1:],
        row_lower=[-np.inf if row.lower is None else row.lower - row.constant for row in rows],
        row_upper=[np.inf if row.upper is None else row.upper - row.constant for row in rows],
        lower=[-np.inf if column.lower is None else column.lower for column in columns],
        upper=[np.inf if column.upper is None else column.upper for column in columns],
        integer=[column.integer for column in columns],
        names=[column.name for column in columns],
        row_names=distinct([row.name for row in rows]),
    )


def _read_pyomo(model: Any, first_stage: Sequence[str]) -> Program:
    import pyomo.environ as pyo
    from pyomo.core.base.component import ActiveComponent
    from pyomo.core.expr import identify_variables
    from pyomo.repn import generate_standard_repn

    def linear(name: str, lower: float | None, body: Any, upper: float | None) -> _Row:
        terms = generate_standard_repn(body, quadratic=False)
        if not terms.is_linear():
            raise InputError(f"{name} is nonlinear. {LINEAR_ROWS}")
        return _Row(name, terms.linear_vars, terms.linear_coefs, terms.constant, lower, upper)

    # A variable's name and type cost Pyomo more than its rows do, so members share the work.
    stems: dict[int, str] = {}
    integers: dict[int, bool] = {}

    def describe(variable: Any) -> _Column:
        family, domain = variable.parent_component(), id(variable.domain)
        name = stems.get(id(family)) or stems.setdefault(id(family), family.name)
        if family is not variable:
            name += _pyomo_suffix(variable.index(), repr(variable.index()))
        name = prepared.names.get(id(variable), name)
        if domain not in integers:
            integers[domain] = variable.is_integer()
            if not integers[domain] and not variable.is_continuous():
                raise InputError(f"{name} is neither continuous nor integer. Use binaries.")
        if variable.fixed:  # Pyomo has put its value in the rows, whatever its domain.
            value = variable.value or 0
            return _Column(name, value, value, integers[domain] and value == round(value))
        lower, upper = variable.bounds
        return _Column(name, lower, upper, integers[domain])

    if not model.is_constructed():
        raise InputError("The Pyomo model is abstract. Return model.create_instance(data).")
    prepared = prepare(model, first_stage)
    model = prepared.model
    known = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.SOSConstraint, pyo.Suffix)
    for part in model.component_objects(active=True):
        if isinstance(part, ActiveComponent) and part.ctype not in known:
            raise InputError(
                f"{part.name} is a {part.ctype.__name__}. Only linear constraints are supported, "
                "so transform it into some."
            )
    goals = list(model.component_data_objects(pyo.Objective, active=True))
    if len(goals) != 1:
        raise InputError(f"The model has {len(goals)} active objectives. It needs exactly one.")
    goal = generate_standard_repn(goals[0].expr, quadratic=True)
    if goal.nonlinear_expr is not None:
        raise InputError(
            f"{goals[0].name} is nonlinear in {listed(v.name for v in goal.nonlinear_vars)}. Only "
            "linear and convex quadratic costs are supported, so use those or a Piecewise."
        )
    objective = _Row(goals[0].name, goal.linear_vars, goal.linear_coefs, goal.constant)
    factors = [id(variable) for pair in goal.quadratic_vars for variable in pair]
    constraints = prepared.parts(pyo.Constraint, active=True)
    rows = [
        linear(prepared.names.get(id(c)) or c.name, *c.to_bounded_expression(evaluate_bounds=True))
        for c in constraints
    ]
    used = {id(variable) for row in (objective, *rows) for variable in row.variables}
    used.update(factors, map(id, prepared.term_variables()))
    # Pyomo gives a solver no unused variable, so the bounds of one cannot make a model infeasible.
    variables = [v for v in prepared.variables() if id(v) in used or _settable(v)]
    full = _assemble(variables, describe, objective, rows)
    if prepared.added:
        parts = (
            zip(variables, full.names, strict=True),
            zip(constraints, full.row_names, strict=True),
        )
        added = (frozenset(n for part, n in pairs if id(part) in prepared.added) for pairs in parts)
        full = replace(full, auxiliary=Auxiliary(*added))
    if factors:
        places = {id(variable): place for place, variable in enumerate(variables)}
        if not places.keys() >= set(factors):
            raise InputError(f"{objective.name} uses a variable of another model. Replace it.")
        ends = [places[key] for key in factors]
        hessian = of_products(ends[::2], ends[1::2], goal.quadratic_coefs, full.size)
        full = replace(full, hessian=hessian)
    name = "model" if model.name == "unknown" else model.name.strip("'")
    program = Program(full, not goals[0].is_minimizing(), float(objective.constant), name)
    if terms := prepared.terms(variables):
        program = linearised(program, terms, named_columns(first_stage, full.names))
    fixed = {id(v): label for v, label in zip(variables, full.names, strict=True) if v.fixed}
    if not fixed:
        return program

    def fixed_in(expression: Any) -> list[Any]:
        return [variable for variable in identify_variables(expression) if id(variable) in fixed]

    costs = _fixed_coefficients(goals[0].expr, fixed_in(goals[0].expr))
    return replace(
        program,
        fixed_costs={fixed[key]: cost for key, cost in costs.items()},
        fixed_terms={
            label: tuple(fixed[id(variable)] for variable in found)
            for label, row in zip(full.row_names, constraints, strict=True)
            if (found := fixed_in(row.expr))
        },
    )


def _settable(variable: Any) -> bool:
    """Whether a Pyomo variable has any value that it may take."""
    if variable.fixed:
        return True
    lower, upper = variable.bounds
    if lower is None or upper is None:
        return variable.is_integer() or variable.is_continuous()
    if variable.is_integer():
        return bool(np.ceil(lower) <= upper)
    return bool(variable.is_continuous() and lower <= upper)


def _fixed_coefficients(expression: Any, fixed: list[Any]) -> dict[int, float]:
    """The coefficients of those fixed Pyomo variables in which an expression is linear, by `id`."""
    from pyomo.repn import generate_standard_repn

    try:
        for variable in fixed:
            variable.fixed = False
        terms = generate_standard_repn(expression, quadratic=False)
    finally:
        for variable in fixed:
            variable.fixed = True
    wanted = set(map(id, fixed)) - set(map(id, terms.nonlinear_vars))
    pairs = zip(map(id, terms.linear_vars), terms.linear_coefs, strict=True)
    return {key: float(coefficient) for key, coefficient in pairs if key in wanted}


@lru_cache(maxsize=1 << 16)
def _pyomo_suffix(index: Any, _spelling: str) -> str:
    """What Pyomo puts after a family's name. The spelling keeps `1` and `1.0` apart."""
    from pyomo.core.base.component_namer import index_repr

    return str(index_repr(index))


def _read_pulp(model: Any) -> Program:
    def linear(name: str, terms: Any, *sides: float | None) -> _Row:
        pairs = list(terms.items())
        return _Row(name, [v for v, _ in pairs], [c for _, c in pairs], terms.constant, *sides)

    def describe(variable: Any) -> _Column:
        if variable.cat not in ("Continuous", "Integer", "Binary", "continuous"):
            raise InputError(
                f"{variable.name} has the category {variable.cat!r}, which PuLP does not know and "
                "solves as continuous. Write 'Continuous', 'Integer' or 'Binary'."
            )
        integer = variable.cat in ("Integer", "Binary")
        return _Column(variable.name, variable.lowBound, variable.upBound, integer)

    if model.has_sos() if hasattr(model, "has_sos") else model.sos1 or model.sos2:
        raise InputError("The model has SOS constraints. Only linear models are supported.")
    if model.objective is None:
        raise InputError("The model has no objective. Add one.")
    constraints = model.constraints() if callable(model.constraints) else model.constraints.values()
    sides = {-1: (None, 0), 0: (0, 0), 1: (0, None)}
    rows = [
        linear(row.name or f"_C{number}", row, *sides[row.sense])
        for number, row in enumerate(constraints, 1)
    ]
    variables = sorted(model.variables(), key=lambda variable: natural_order(variable.name))
    objective = linear("The objective", model.objective)
    # PuLP 4 makes a new object each time it hands out a variable, and numbers them.
    key = attrgetter("id") if variables and hasattr(variables[0], "id") else id
    full = _assemble(variables, describe, objective, rows, key)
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
