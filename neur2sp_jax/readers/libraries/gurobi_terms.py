"""The logical and piecewise-linear terms of a gurobipy model."""

from typing import Any

import numpy as np

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import distinct
from neur2sp_jax.problem.stage import INFINITY, Stage
from neur2sp_jax.readers.staging.logic import (
    Indicator,
    Junction,
    Maximum,
    OrderedSet,
    Piecewise,
    SemiContinuous,
)
from neur2sp_jax.readers.staging.rewriting import Term


def gurobi_terms(model: Any, full: Stage) -> list[Term]:
    """The terms of a model whose linear part is `full`."""
    variables, general = model.getVars(), model.getGenConstrs()
    names = distinct([row.GenConstrName or f"GC{k}" for k, row in enumerate(general)])
    terms = [_general(model, row, name) for row, name in zip(general, names, strict=True)]
    for number, members in enumerate(model.getSOSs()):
        width, own, weights = model.getSOS(members)
        columns = [own[k].index for k in np.argsort(weights, kind="stable")]
        terms.append(OrderedSet(f"SOS{number}", columns, width))
    for column in np.flatnonzero(np.isin(model.getAttr("VType", variables), ("S", "N"))).tolist():
        name = f"The semi-continuous variable {full.names[column]}"
        terms.append(SemiContinuous(name, column, full.lower[column], full.upper[column]))
    for column, variable in enumerate(variables if model.NumPWLObjVars else ()):
        if points := model.getPWLObj(variable):
            x, y = np.array(points, float).T
            terms.append(Piecewise(f"{full.names[column]}:cost", column, None, x, y, True))
    return terms


def _general(model: Any, row: Any, name: str) -> Term:
    from gurobipy import GRB

    kind = row.GenConstrType
    if kind == GRB.GENCONSTR_INDICATOR:
        switch, on, body, sense, side = model.getGenConstrIndicator(row)
        terms = [(body.getVar(k).index, body.getCoeff(k)) for k in range(body.size())]
        side -= body.getConstant()
        sides = (-np.inf if sense == "<" else side, np.inf if sense == ">" else side)
        return Indicator(name, switch.index, bool(on), terms, *sides)
    if kind in (GRB.GENCONSTR_MAX, GRB.GENCONSTR_MIN):
        sign = 1 if kind == GRB.GENCONSTR_MAX else -1
        result, inputs, value = (model.getGenConstrMax if sign > 0 else model.getGenConstrMin)(row)
        floor = sign * value if abs(value) < INFINITY else -np.inf
        return Maximum(name, result.index, sign, [(each.index, sign) for each in inputs], floor)
    if kind == GRB.GENCONSTR_ABS:
        result, argument = model.getGenConstrAbs(row)
        return Maximum(name, result.index, 1, [(argument.index, 1), (argument.index, -1)])
    if kind in (GRB.GENCONSTR_AND, GRB.GENCONSTR_OR):
        every = kind == GRB.GENCONSTR_AND
        result, inputs = (model.getGenConstrAnd if every else model.getGenConstrOr)(row)
        return Junction(name, result.index, [each.index for each in inputs], every)
    if kind == GRB.GENCONSTR_PWL:
        argument, result, x, y = model.getGenConstrPWL(row)
        return Piecewise(name, argument.index, result.index, np.array(x), np.array(y), True)
    raise InputError(
        f"The general constraint {name!r} is not supported. Write it with indicator, min, max, "
        "abs, and, or, or piecewise-linear constraints."
    )
