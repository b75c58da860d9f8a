"""A builder whose second stage has cones or products, as a recourse that is a function.

`from_builder` studies its first stages alone, as it studies any models. The recourse then builds
each scenario's model, and solves it with the first stage held.
"""

import functools
import logging
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, digest
from neur2sp_jax._base.errors import InputError, SolverError
from neur2sp_jax.problem import Stage, TwoStageProblem
from neur2sp_jax.problem.function import FunctionRecourse, Reply
from neur2sp_jax.problem.hessians import among, blocks, curved
from neur2sp_jax.problem.stage import AUXILIARY, rows_as_bounds, stage_part, with_variables
from neur2sp_jax.problem.two_stage import function_problem
from neur2sp_jax.readers.builder.builds import Builder, on_trial
from neur2sp_jax.readers.builder.dependence import first_columns
from neur2sp_jax.readers.fingerprints import fingerprint_of
from neur2sp_jax.readers.staging.linear_program import Program, first_part
from neur2sp_jax.solvers import LinearModel, Result, Status
from neur2sp_jax.solvers.nonlinear import HeldModel, is_convex_cost

_KEPT_ENTRIES, _ENTRIES_A_MODEL = 2_000_000, 500  # Of the scenarios' models that a worker keeps.
_INSIDE = 2e-6  # Of a variable's size.
_GLOBAL = ("gurobipy", "pyomo")  # In other libraries, a cost that is not convex is a mistake.
_KEPT_FIELDS = ("maximize", "name", "derivation", "known", "state", "discount")
_log = logging.getLogger(__name__)


def is_nonlinear(builder: Builder, rows: Array) -> bool:
    """Whether the model of any of these scenarios has a second stage that matrices cannot hold."""
    checked = None
    for program in builder.programs(rows) if builder.library in (*_GLOBAL, "cvxpy") else ():
        full = program.full
        if program.products:
            return True
        if full.cones or (full.hessian is not checked and builder.library in _GLOBAL):
            early, columns = first_part(full, _first(builder, program))
            late, checked = np.delete(np.arange(full.size), columns), full.hessian
            if full.cones and not np.isin(full.cones.rows, early).all():
                return True
            if checked is not None and builder.library in _GLOBAL:
                joined = np.flatnonzero(np.isin(labels := blocks(checked), labels[late]))
                if not is_convex_cost(among(_minimising(program).hessian, joined)):
                    return True
    return False


@dataclass(eq=False)
class FirstStages(Builder):
    """Gives each model's first stage, and a second-stage variable that costs each of `carried`.

    Attributes:
        examples: The densest full model of each form.
        late_rows: Their second-stage rows, which stay so in a scenario that makes their
            second-stage coefficients zero.
    """

    examples: tuple[Program, ...] = ()
    carried: tuple[str, ...] = ()
    late_rows: frozenset[str] = frozenset()

    @classmethod
    def of(cls, builder: Builder, rows: Array, known: Collection[str]) -> "FirstStages":
        """For a builder and some of its real scenarios."""
        forms: dict[Any, Program] = {}
        for own in builder.programs(rows):
            convex = not own.products and is_convex_cost(_minimising(own).hessian)
            if (
                own.full.matrix.nnz
                > forms.setdefault((own.full.names, convex), own).full.matrix.nnz
            ):
                forms[own.full.names, convex] = own
        examples = tuple(forms.values())
        if _digest(builder.program(rows[0])) != _digest(builder.rebuilt(rows[0])):
            raise InputError(
                "build gave two models for one scenario. It must start a new model at each call, "
                "and take all that is random from its argument."
            )
        idle = set(known or builder.names) - builder.read
        late = frozenset(name for own in examples for name in _staged(builder, own)[1])
        shared = builder.build, builder.names, builder.integer, builder.first_stage
        looked_up = builder.read, builder.missed
        carried = tuple(name for name in builder.names if name not in idle)
        found: dict[str, Any] = {"examples": examples, "carried": carried, "late_rows": late}
        return cls(*shared, *looked_up, schema=builder.schema, **found)

    @property
    def coded(self) -> Array:
        """None, so that words and dates are carried to the recourse as their numbers."""
        return np.zeros(len(self.names), bool)

    def rebuilt(self, values: Array) -> Program:
        program = super().rebuilt(values)
        first = _staged(self, program, self.late_rows)[0]
        costs = values[np.isin(self.names, self.carried)]
        first = with_variables(first, [f"{AUXILIARY}{name}" for name in self.carried], costs, 0, 0)
        return Program(first, program.maximize, 0.0, program.name)

    def with_recourse(self, problem: TwoStageProblem) -> TwoStageProblem:
        """The `problem` that was inferred from the first stages, with the models' recourse."""
        first = problem.first if problem.known else rows_as_bounds(problem.first)
        passed = np.isin(self.names, problem.scenario_names)
        names = tuple(np.array(self.names)[passed].tolist())
        plans = (name for own in self.examples for name in own.full.own_names)
        plan_names = tuple(name for name in dict.fromkeys(plans) if name not in first.names)
        call = _Models(
            Builder(self.build, names, self.integer[passed], self.first_stage, schema=self.schema),
            [problem.scenario_names.index(name) for name in names],
            *(first, plan_names, self.late_rows | set(problem.second.row_names)),
            kept=_KEPT_ENTRIES // (_ENTRIES_A_MODEL + self.examples[0].full.matrix.nnz),
        )
        call.convex = all(call.prepared(own).model.convex for own in self.examples)
        made_up = ""
        with on_trial():  # It shows data that `build` reads from a file.
            made_up = _digest(Builder.rebuilt(self, np.ones(len(self.names))))
        charged = sorted(first.auxiliary.copied), curved(first.hessian, first.size)
        fingerprint, call.modules = fingerprint_of(self.build, made_up, first.names, *charged)
        _log.info("The second stage is not linear, so each scenario's model is built and solved.")
        return function_problem(
            first,
            FunctionRecourse(call, fingerprint, call.convex, source="a solve of the model"),
            *(problem.scenario_names, problem.distribution),
            plan_names=plan_names,
            **{key: getattr(problem, key) for key in _KEPT_FIELDS},
        )


def _first(builder: Builder, program: Program) -> Array:
    places = {name: place for place, name in enumerate(program.full.names)}
    return np.array([places[name] for name in first_columns(builder, [program])])


def _staged(
    builder: Builder, program: Program, late_rows: Collection[str] = ()
) -> tuple[Stage, set[str]]:
    """A model's first stage, and the names of its other rows.

    An auxiliary variable with a cost is left to the recourse, since its term may be random.
    """
    first = _first(builder, program)
    full = program.with_costs_of([program.full.names[column] for column in first]).full
    late = (full.cost != 0) | curved(full.hessian, full.size)
    for row in program.products:
        if np.isin(row.columns, first).all():
            replace(program, products=(row,)).require_convex_rows()
        late[row.columns] = True
    variables = full.auxiliary.variables - set(np.array(full.names)[late].tolist())
    record = replace(full.auxiliary, variables=variables)
    rows, columns = first_part(replace(full, auxiliary=record), first)
    rows = np.array([row for row in rows if full.row_names[row] not in late_rows], int)
    if full.hessian is not None:  # Terms that share variables are convex only together.
        labels = blocks(full.hessian)
        apart = ~np.isin(labels, np.delete(labels, first))
        full = replace(full, hessian=_within(full.hessian, apart))
    stage = stage_part(full, rows, columns)
    cones = frozenset(stage.cones.members if stage.cones else ())
    stage = replace(stage, auxiliary=replace(stage.auxiliary, cones=cones))
    return stage, set(full.row_names) - set(stage.row_names)


def _within(hessian: Sparse | None, kept: Array) -> Sparse | None:
    """The blocks of the variables `kept`, in a matrix of the same shape."""
    return None if hessian is None else sp.csr_array(sp.diags_array(1.0 * kept) @ hessian)


def _minimising(program: Program) -> LinearModel:
    full, sign = program.full, -1 if program.maximize else 1
    hessian = None if full.hessian is None else sign * full.hessian
    return LinearModel.of_stage(full, sign * full.cost, hessian)


def _digest(program: Program) -> str:
    full = program.full
    parts = [full.cost, full.matrix, full.row_lower, full.row_upper, full.lower, full.upper]
    parts += [part for row in program.products for part in list(vars(row).values())[1:]]
    return digest(*parts, program.constant, 0 if full.hessian is None else full.hessian)


@dataclass(frozen=True, eq=False)
class _ScenarioModel:
    """One scenario: which of the decision is `present`, and the plan's columns, or -1."""

    model: HeldModel
    full: Stage
    constant: float
    present: Array
    planned: Array


@dataclass(eq=False)
class _Models:
    """The function behind a `FunctionRecourse`. It keeps the last `kept` scenarios' models.

    Attributes:
        places: Where the builder's values are in a scenario.
    """

    builder: Builder
    places: list[int]
    first: Stage
    plan_names: tuple[str, ...]
    late_rows: frozenset[str]
    kept: int
    convex: bool = False
    modules: frozenset[str] = frozenset()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_cached"}

    def __call__(self, x: Array, scenario: Array) -> Reply | None:
        own = self._cached(tuple(scenario[self.places].tolist()))
        if self.convex and not own.model.convex:
            raise InputError(
                "The model is convex in the scenarios that from_builder tried, but not in this "
                "one. Check the signs of its quadratic terms."
            )
        found = own.model.solve(x[own.present])
        if found.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return None if found.status == Status.INFEASIBLE else Reply(-np.inf)
        if found.x is None or (self.convex and found.column_duals is None):
            raise SolverError(f"{found.solver} failed on the model.")
        subgradient = None
        if self.convex:
            subgradient = np.zeros(len(x))
            subgradient[own.present] = self._subgradient(own, x, found)
        plan = np.append(own.full.attained(found.x), 0.0)[own.planned]
        bound = None if found.status == Status.OPTIMAL else found.bound + own.constant
        return Reply(found.objective + own.constant, subgradient, plan, bound, found.solver)

    def _subgradient(self, own: _ScenarioModel, x: Array, found: Result) -> Array | None:
        """At a bound the duals are not unique, and an interior-point method gives needlessly steep
        ones. Those of a point just inside give the strongest cut."""
        lower, upper = self.first.lower, self.first.upper
        margin = _INSIDE * np.minimum(upper - lower, max(abs(x).max(), 1.0))
        inside = np.clip(x, lower + margin, upper - margin)
        again = found if (inside == x).all() else own.model.solve(inside[own.present])
        return found.column_duals if again.column_duals is None else again.column_duals

    @functools.cached_property
    def _cached(self) -> Any:
        def built(values: tuple[float, ...]) -> _ScenarioModel:
            return self.prepared(self.builder.rebuilt(np.array(values)))

        return functools.lru_cache(self.kept)(built)

    def prepared(self, program: Program) -> _ScenarioModel:
        """A model without the first stage's rows, and without the costs that it already pays."""
        first, program = self.first, program.with_costs_of(self.first.names)
        full, model = program.full, _minimising(program)
        places = {name: place for place, name in enumerate(full.names)}
        columns = np.array([places.get(name, -1) for name in first.names])
        present, early = columns >= 0, np.isin(np.arange(full.size), columns)
        paid = columns[~np.isin(first.names, list(first.auxiliary.copied))]
        squared = np.isin(np.arange(full.size), columns[curved(first.hessian, first.size)])
        cost = np.where(np.isin(np.arange(full.size), paid), 0.0, model.cost)
        late = (abs(full.matrix) @ ~early > 0) | np.isin(full.row_names, list(self.late_rows))
        late = full.cones.spread(late) if full.cones else late
        model = replace(model, cost=cost, hessian=_within(model.hessian, ~squared))
        held = HeldModel(model.keeping_rows(late), program.products, columns[present])
        planned = np.array([places.get(name, -1) for name in self.plan_names] or [-1])
        constant = -program.constant if program.maximize else program.constant
        return _ScenarioModel(held, full, constant, present, planned)
