"""The logical and piecewise-linear parts of a Pyomo model."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from neur2sp_jax._base.errors import InputError
from neur2sp_jax.problem.stage import AUXILIARY
from neur2sp_jax.readers.staging.logic import OrderedSet, Piecewise
from neur2sp_jax.readers.staging.rewriting import Term, named_columns

_LOGICAL = ("Disjunct", "Disjunction", "LogicalConstraint")


@dataclass(frozen=True, eq=False)
class Prepared:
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

    def variables(self) -> list[Any]:
        """Every variable that counts, with those that live on disjuncts."""
        from pyomo.environ import Var

        return [*self.parts(Var), *self.enclosed]

    def term_variables(self) -> Iterator[Any]:
        """The variables that the terms use."""
        from pyomo.environ import SOSConstraint

        for block in self.functions:
            yield from block.referenced_variables()
        for members in self.parts(SOSConstraint, True):
            yield from members.get_variables()

    def terms(self, variables: Sequence[Any]) -> list[Term]:
        """What is left beside the rows, on the columns that `variables` are."""
        from pyomo.environ import SOSConstraint, value

        terms: list[Term] = []
        columns = {id(variable): column for column, variable in enumerate(variables)}
        for block in self.functions:
            argument, result = (columns[id(each)] for each in block.referenced_variables())
            x, y = (np.array(list(map(value, p))) for p in (block._domain_pts, block._range_pts))
            terms.append(Piecewise(block.name, argument, result, x, y, extends=False))
        for members in self.parts(SOSConstraint, True):
            ordered = sorted(members.get_items(), key=lambda item: item[1])
            places = [columns[id(variable)] for variable, _ in ordered]
            terms.append(OrderedSet(members.name, places, members.level))
        return terms


def prepare(model: Any, first_stage: Sequence[str]) -> Prepared:
    """Apply Pyomo's own transformations to a copy, and mark what they and `Piecewise` add.

    A variable that `first_stage` names is never auxiliary.
    """
    import pyomo.environ as pyo
    from pyomo.core.base.piecewise import PiecewiseData

    names: dict[int, str] = {}
    added, rows, enclosed = list[Any](), list[Any](), list[Any]()
    if any(kind.__name__ in _LOGICAL for kind in model.collect_ctypes(active=True)):
        from pyomo.gdp import Disjunct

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
    return Prepared(model, names | hidden, auxiliary, functions, skipped, enclosed)


def _is_plain_function(block: Any) -> bool:
    """Whether a block is the default form of `y = f(x)`, with no step."""
    from pyomo.environ import value

    rows = block.component("SOS2_constraint")
    return bool(
        rows is not None
        and rows[2].equality
        and all(part.is_variable_type() for part in block.referenced_variables())
        and np.diff(list(map(value, block._domain_pts))).all()
    )


def _transform(model: Any) -> tuple[dict[int, str], list[Any], list[Any]]:
    """Write logic and disjunctions as rows. Gives new names, and auxiliary variables and rows."""
    import pyomo.environ as pyo
    from pyomo.core.base.piecewise import PiecewiseData
    from pyomo.gdp import Disjunct, Disjunction, GDP_Error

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
    from pyomo.gdp import GDP_Error

    if row.active:
        return [row]
    try:
        return [
            image for new in bigm.get_transformed_constraints(row) for image in _images(bigm, new)
        ]
    except (GDP_Error, KeyError):
        return []


def _missing_bound(rows: list[Any], message: str) -> str | None:
    """The variable to bound, in the row for which Pyomo found no big-M."""
    from pyomo.repn import generate_standard_repn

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
