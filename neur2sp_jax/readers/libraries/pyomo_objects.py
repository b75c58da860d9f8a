"""Reads a Pyomo model, with its logical and piecewise-linear parts. This module imports Pyomo."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.component_namer import index_repr
from pyomo.core.base.piecewise import PiecewiseData
from pyomo.core.expr import identify_variables, is_fixed, replace_expressions
from pyomo.gdp import Disjunct, Disjunction, GDP_Error
from pyomo.repn import generate_standard_repn

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import listed
from neur2sp_jax.problem.hessians import of_products
from neur2sp_jax.problem.stage import AUXILIARY, Auxiliary
from neur2sp_jax.readers.staging.convexity import with_quadratic_rows
from neur2sp_jax.readers.staging.linear_program import ModelColumn, ModelRow, Program, assemble
from neur2sp_jax.readers.staging.logic import OrderedSet, Piecewise
from neur2sp_jax.readers.staging.rewriting import Term, linearised, named_columns
from neur2sp_jax.solvers.model import QuadraticRow

_LOGICAL = ("Disjunct", "Disjunction", "LogicalConstraint")


def read_pyomo(model: Any, first_stage: Sequence[str]) -> Program:
    """A model with its logical terms as rows, and its convex quadratic rows as cones."""
    # A variable's name and type cost Pyomo more than its rows do, so members share the work.
    stems: dict[int, str] = {}
    integers: dict[int, bool] = {}

    def describe(variable: Any) -> ModelColumn:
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
            return ModelColumn(name, value, value, integers[domain] and value == round(value))
        lower, upper = variable.bounds
        return ModelColumn(name, lower, upper, integers[domain])

    if not model.is_constructed():
        raise InputError("The Pyomo model is abstract. Return model.create_instance(data).")
    prepared = _prepare(model, first_stage)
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
    curves = _Curves()
    goal = curves.terms(goals[0].name, goals[0].expr)
    objective = ModelRow(goals[0].name, goal.linear_vars, goal.linear_coefs, goal.constant)
    factors = [id(variable) for pair in goal.quadratic_vars for variable in pair]
    constraints, rows = [], []
    for constraint in prepared.parts(pyo.Constraint, active=True):
        label = prepared.names.get(id(constraint)) or constraint.name
        if row := curves.linear(label, *constraint.to_bounded_expression(evaluate_bounds=True)):
            constraints.append(constraint)
            rows.append(row)
    used = {id(variable) for row in (objective, *rows) for variable in row.variables}
    used.update(factors, map(id, prepared.term_variables()), map(id, curves.variables()))
    everything = (*prepared.parts(pyo.Var), *prepared.enclosed, *curves.roots)
    # Pyomo gives a solver no unused variable, so the bounds of one cannot make a model infeasible.
    variables = [v for v in everything if id(v) in used or _settable(v)]
    full = assemble(variables, describe, objective, rows)
    if foreign := prepared.added.union(map(id, curves.roots)):
        added = ([id(part) in foreign for part in own] for own in (variables, constraints))
        columns, own_rows = map(itertools.compress, (full.names, full.row_names), added)
        full = replace(full, auxiliary=Auxiliary(frozenset(columns), frozenset(own_rows)))
    places = {id(variable): place for place, variable in enumerate(variables)}
    if not places.keys() >= {*factors, *map(id, curves.variables())}:
        raise InputError("A quadratic term uses a variable of another model. Replace it.")
    if factors:
        ends = [places[key] for key in factors]
        hessian = of_products(ends[::2], ends[1::2], goal.quadratic_coefs, full.size)
        full = replace(full, hessian=hessian)
    name = "model" if model.name == "unknown" else model.name.strip("'")
    program = Program(full, not goals[0].is_minimizing(), float(objective.constant), name)
    if terms := prepared.terms(variables):
        program = linearised(program, terms, named_columns(first_stage, full.names))
    if curves.rows:
        first = named_columns(first_stage, full.names)
        program = with_quadratic_rows(program, curves.placed(places), first)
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


@dataclass(frozen=True, eq=False)
class _Curves:
    """The quadratic rows so far. A square root is a variable among `roots`, with such a row."""

    rows: list[tuple[str, Any, float | None, float | None]] = field(default_factory=list)
    roots: list[Any] = field(default_factory=list)

    def terms(self, name: str, body: Any) -> Any:
        """An expression's linear and quadratic terms."""
        terms = generate_standard_repn(body, quadratic=True)
        if terms.nonlinear_expr is not None:
            roots = {key: self._root(name, node) for key, node in dict(_roots(body)).items()}
            terms = generate_standard_repn(replace_expressions(body, roots), quadratic=True)
        if terms.nonlinear_expr is not None:
            raise InputError(
                f"{name} is nonlinear in {listed(v.name for v in terms.nonlinear_vars)}, which "
                "needs a solver that is not here. Write it with products of two variables, square "
                "roots or a Piecewise, or solve it yourself in a function for from_function."
            )
        return terms

    def linear(self, name: str, lower: Any, body: Any, upper: Any) -> ModelRow | None:
        """A constraint as a row, unless it is quadratic and so kept here."""
        terms = self.terms(name, body)
        if terms.quadratic_vars:
            self.rows.append((name, terms, lower, upper))
            return None
        return ModelRow(name, terms.linear_vars, terms.linear_coefs, terms.constant, lower, upper)

    def variables(self) -> Iterator[Any]:
        """Those in the rows."""
        for _, terms, _, _ in self.rows:
            yield from itertools.chain(terms.linear_vars, *terms.quadratic_vars)

    def placed(self, places: Mapping[int, int]) -> list[QuadraticRow]:
        """The rows, given the column of each variable by its `id`."""
        found = []
        for name, terms, lower, upper in self.rows:
            pairs = zip(terms.quadratic_vars, terms.quadratic_coefs, strict=True)
            products = [(places[id(one)], places[id(other)], c) for (one, other), c in pairs]
            singles = zip(terms.linear_vars, terms.linear_coefs, strict=True)
            limits = -np.inf if lower is None else lower, np.inf if upper is None else upper
            shifted = (limit - terms.constant for limit in limits)
            linear = [(places[id(variable)], c) for variable, c in singles]
            found.append(QuadraticRow.of(name, products, linear, *shifted))
        return found

    def _root(self, name: str, node: Any) -> Any:
        root = pyo.Var(bounds=(0, None), name=f"{AUXILIARY}{name}:root[{len(self.roots)}]")
        root.construct()
        self.roots.append(root)
        self.linear(name, 0.0, node.args[0] - root * root, 0.0)
        return root


def _roots(node: Any) -> Iterator[tuple[int, Any]]:
    """The outermost square roots of variables in an expression, by `id`."""
    if not hasattr(node, "is_expression_type") or not node.is_expression_type() or node.is_fixed():
        return
    half = node.getname() == "pow" and pyo.value(node.args[1], exception=False) == 0.5
    if node.getname() == "sqrt" or (half and is_fixed(node.args[1])):
        yield id(node), node
    else:
        yield from itertools.chain.from_iterable(map(_roots, node.args))


def _settable(variable: Any) -> bool:
    """Whether a Pyomo variable has any value that it may take."""
    if variable.fixed:
        return True
    (lower, upper), integer = variable.bounds, variable.is_integer()
    empty = None not in (lower, upper) and (np.ceil(lower) if integer else lower) > upper
    return (integer or variable.is_continuous()) and not empty


def _fixed_coefficients(expression: Any, fixed: list[Any]) -> dict[int, float]:
    """The coefficients of those fixed Pyomo variables in which an expression is linear, by `id`."""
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
    return str(index_repr(index))


@dataclass(frozen=True, eq=False)
class _Prepared:
    """A model without disjunctions or logical constraints. Its parts are told apart by `id`.

    Attributes:
        names: The variables and rows that do not go by Pyomo's name for them.
        added: The auxiliary variables and rows.
        functions: The `Piecewise` blocks that are terms, and whose own parts are `skipped`.
        enclosed: The variables on disjuncts, which a walk over blocks does not reach.
    """

    model: Any
    names: Mapping[int, str] = field(default_factory=dict)
    added: frozenset[int] = frozenset()
    functions: Sequence[Any] = ()
    skipped: frozenset[int] = frozenset()
    enclosed: Sequence[Any] = ()

    def parts(self, kind: Any, active: bool | None = None) -> list[Any]:
        """The variables, rows or sets that count."""
        found = self.model.component_data_objects(kind, active=active)
        return [part for part in found if id(part) not in self.skipped]

    def term_variables(self) -> Iterator[Any]:
        """The variables that the terms use."""
        for block in self.functions:
            yield from block.referenced_variables()
        for members in self.parts(pyo.SOSConstraint, True):
            yield from members.get_variables()

    def terms(self, variables: Sequence[Any]) -> list[Term]:
        """What is left beside the rows, on the columns that `variables` are."""
        terms: list[Term] = []
        columns = {id(variable): column for column, variable in enumerate(variables)}
        for block in self.functions:
            argument, result = (columns[id(each)] for each in block.referenced_variables())
            x, y = (
                np.array(list(map(pyo.value, p))) for p in (block._domain_pts, block._range_pts)
            )
            terms.append(Piecewise(block.name, argument, result, x, y, extends=False))
        for members in self.parts(pyo.SOSConstraint, True):
            ordered = sorted(members.get_items(), key=lambda item: item[1])
            places = [columns[id(variable)] for variable, _ in ordered]
            terms.append(OrderedSet(members.name, places, members.level))
        return terms


def _prepare(model: Any, first_stage: Sequence[str]) -> _Prepared:
    """Apply Pyomo's own transformations to a copy, and mark what they and `Piecewise` add.

    A variable that `first_stage` names is never auxiliary.
    """
    names: dict[int, str] = {}
    added, rows, enclosed = list[Any](), list[Any](), list[Any]()
    if any(kind.__name__ in _LOGICAL for kind in model.collect_ctypes(active=True)):
        model = model.clone()
        names, added, rows = _transform(model)
        reached = set(map(id, model.component_data_objects(pyo.Var)))
        inside = model.component_data_objects(pyo.Var, descend_into=(pyo.Block, Disjunct))
        enclosed = [variable for variable in inside if id(variable) not in reached]
    blocks = [b for b in model.block_data_objects(active=True) if isinstance(b, PiecewiseData)]
    functions = [block for block in blocks if _is_plain_function(block)]
    kinds = (pyo.Var, pyo.Constraint, pyo.SOSConstraint)
    skipped = frozenset(id(p) for block in functions for p in block.component_data_objects(kinds))
    for block in blocks:
        added += block.component_data_objects(pyo.Var)
        rows += block.component_data_objects(pyo.Constraint)
    labels = [variable.name for variable in added]
    kept = named_columns(first_stage, labels) if added else set()
    hidden = {id(v): AUXILIARY + labels[k] for k, v in enumerate(added) if k not in kept}
    auxiliary = frozenset([*hidden, *map(id, rows)])
    return _Prepared(model, names | hidden, auxiliary, functions, skipped, enclosed)


def _is_plain_function(block: Any) -> bool:
    """Whether a block is the default form of `y = f(x)`, with no step."""
    rows = block.component("SOS2_constraint")
    return bool(
        rows is not None
        and rows[2].equality
        and all(part.is_variable_type() for part in block.referenced_variables())
        and np.diff(list(map(pyo.value, block._domain_pts))).all()
    )


def _transform(model: Any) -> tuple[dict[int, str], list[Any], list[Any]]:
    """Write logic and disjunctions as rows. Gives new names, and auxiliary variables and rows."""

    def parts(kind: Any, active: bool | None = None) -> list[Any]:
        inside = (pyo.Block, Disjunct)
        return list(model.component_data_objects(kind, active=active, descend_into=inside))

    booleans, disjunctions = parts(pyo.BooleanVar), parts(Disjunction)
    before = {id(part) for part in parts((pyo.Var, pyo.Constraint))}
    own = set(before)
    for disjunction in disjunctions:  # One that lists rows has made its own disjuncts.
        if made := disjunction.parent_component()._autodisjuncts:
            own -= {id(disjunct.binary_indicator_var) for disjunct in made.values()}
    conditional = [
        row
        for disjunct in parts(Disjunct, True)
        for row in disjunct.component_data_objects(pyo.Constraint, active=True)
    ]
    bigm = pyo.TransformationFactory("gdp.bigm")
    try:
        pyo.TransformationFactory("contrib.logical_to_disjunctive").apply_to(model)
        bigm.apply_to(model)
    except (GDP_Error, ValueError) as error:
        raise InputError(
            _missing_bound(conditional, str(error)) or f"Pyomo cannot transform the model: {error}"
        ) from None
    rows = {id(row): row for row in parts(pyo.Constraint) if id(row) not in own}
    names = {key: f"{AUXILIARY}the logical constraints:{k}" for k, key in enumerate(rows)}
    for disjunction in disjunctions:
        if (choice := disjunction.algebraic_constraint) is not None:
            names[id(choice)] = f"{AUXILIARY}{disjunction.name}:one"
    for row in conditional:
        images = _images(bigm, row)
        for new in images:
            side = ":lower" if new.has_lb() else ":upper"
            names[id(new)] = row.name + side * (len(images) > 1)
            if not isinstance(row.parent_block(), PiecewiseData):  # The user's, under a condition.
                rows.pop(id(new), None)
    for boolean in booleans:  # A disjunct's own indicator had its binary from the start.
        if (binary := boolean.get_associated_binary()) is not None and id(binary) not in before:
            names[id(binary)] = boolean.name
    added = [v for v in parts(pyo.Var) if id(v) not in own and id(v) not in names]
    return names, added, list(rows.values())


def _images(bigm: Any, row: Any) -> list[Any]:
    """The rows that a disjunct's row became. Nested disjunctions transform one several times."""
    if row.active:
        return [row]
    try:
        transformed = bigm.get_transformed_constraints(row)
        return [image for new in transformed for image in _images(bigm, new)]
    except (GDP_Error, KeyError):
        return []


def _missing_bound(rows: list[Any], message: str) -> str | None:
    """The variable to bound, in the row for which Pyomo found no big-M."""
    for row in (row for row in rows if f"'{row.name}'" in message):
        terms = generate_standard_repn(row.body, quadratic=False)
        for variable, coefficient in zip(terms.linear_vars, terms.linear_coefs, strict=True):
            for limited, sign in ((row.has_ub(), 1), (row.has_lb(), -1)):
                side = "upper" if sign * coefficient > 0 else "lower"
                if limited and variable.bounds[side == "upper"] is None:
                    return (
                        f"{row.name} needs a big-M, but {variable.name} has no {side} bound. Give "
                        "it one, as tight as you can."
                    )
    return None
