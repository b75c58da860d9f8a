"""Reads the rows and the logical terms of gurobipy's models."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import distinct
from neur2sp_jax._base.tolerances import INFINITE
from neur2sp_jax.embedding.gurobi_variables import variable_bounds
from neur2sp_jax.problem.hessians import curved
from neur2sp_jax.problem.stage import Stage, stage_part
from neur2sp_jax.readers.staging import logic
from neur2sp_jax.readers.staging.convexity import with_quadratic_rows
from neur2sp_jax.readers.staging.linear_program import Program
from neur2sp_jax.readers.staging.rewriting import Term, linearised, named_columns
from neur2sp_jax.solvers.model import QuadraticRow


def read_gurobi(model: Any) -> Program:
    """A model's linear part and its cost, with its variables and rows in the model's order."""
    try:
        model.update()
    except Exception as error:  # gurobipy's own, which is not imported here.
        raise InputError(
            f"The gurobipy model cannot be read ({error}). If it was closed or freed, make it "
            "outside any `with` block, and do not dispose of it or its environment."
        ) from error
    if model.NumObj > 1:
        raise InputError("The model has several objectives. Give it one.")
    variables, constraints = model.getVars(), model.getConstrs()
    if not variables:
        raise InputError("The model has no variables. Build it first.")
    kinds = np.array(model.getAttr("VType", variables))
    senses, rhs = (np.array(model.getAttr(key, constraints)) for key in ("Sense", "RHS"))
    lower, upper = variable_bounds(model, variables)
    for _, result, _ in _norms(model):
        lower = np.where(np.arange(len(lower)) == result, lower.clip(0), lower)
    cost, constant, maximize = _objective(model, variables)
    full = Stage(
        cost,
        model.getA(),
        row_lower=np.where(senses == "<", -np.inf, rhs),
        row_upper=np.where(senses == ">", np.inf, rhs),
        lower=lower,
        upper=upper,
        integer=~np.isin(kinds, ("C", "S")),
        names=distinct(model.getAttr("VarName", variables)),
        row_names=distinct(model.getAttr("ConstrName", constraints)),
        hessian=2 * model.getQ() if model.NumQNZs else None,
    )
    return Program(full, maximize, constant, model.ModelName or "model")


def read_gurobi_with_terms(model: Any, first_stage: Sequence[str]) -> Program:
    """A model with its logical terms as rows, its cones, and two sides to each of its ranges."""
    program = read_gurobi(model)
    first = named_columns(first_stage, program.full.names)
    program = linearised(program, gurobi_terms(model, program.full), first)
    ranges, names = range_columns(model, program.full).items(), program.full.names
    program = with_ranged_rows(program, {row: own for row, own in ranges if own not in first})
    return with_gurobi_products(program, model, names, first)


def with_gurobi_products(
    program: Program,
    model: Any,
    names: Sequence[str],
    first: Collection[int],
    unsure: Collection[int] | None = None,
) -> Program:
    """`with_quadratic_rows`, for the model's. `first` and `unsure` are places among `names`."""
    quadratic, norms = model.getQConstrs(), _norms(model)
    if not (quadratic or norms):
        return program
    places = {name: place for place, name in enumerate(program.full.names)}
    at, rows = [places.get(name, -1) for name in names], []
    for number, row in enumerate(quadratic):
        body, sense, side = model.getQCRow(row), row.QCSense, row.QCRHS
        products = [(at[one.index], at[other.index], c) for c, one, other in body.quadTerms()]
        terms = [(at[variable.index], c) for c, variable in body.linTerms()]
        limits = -np.inf if sense == "<" else side, np.inf if sense == ">" else side
        rows.append(QuadraticRow.of(row.QCName or f"QC{number}", products, terms, *limits))
    for name, result, inputs in norms:
        products = [(at[k], at[k], 1.0) for k in inputs] + [(at[result], at[result], -1.0)]
        rows.append(QuadraticRow.of(name, products, [], 0.0, 0.0))
    moved = None if unsure is None else [at[column] for column in unsure]
    return with_quadratic_rows(program, rows, {at[column] for column in first}, moved)


def _general_rows(model: Any) -> Iterator[tuple[str, Any, bool]]:
    """Each general constraint with its name, and whether it is a Euclidean norm."""
    from gurobipy import GRB

    general = model.getGenConstrs()
    names = distinct([row.GenConstrName or f"GC{k}" for k, row in enumerate(general)])
    for name, row in zip(names, general, strict=True):
        norm = row.GenConstrType == GRB.GENCONSTR_NORM and model.getGenConstrNorm(row)[2] == 2
        yield name, row, norm


def _norms(model: Any) -> list[tuple[str, int, list[int]]]:
    """The name, the result and the inputs of each Euclidean norm."""
    found = {name: model.getGenConstrNorm(row) for name, row, norm in _general_rows(model) if norm}
    return [(name, own[0].index, [v.index for v in own[1]]) for name, own in found.items()]


def _objective(model: Any, variables: list[Any]) -> tuple[Array, float, bool]:
    """The costs, the constant, and whether they are maximised."""
    if not model.IsMultiObj:
        return np.array(model.getAttr("Obj", variables)), model.ObjCon, model.ModelSense < 0
    # Gurobi reports a single `setObjectiveN` without its weight, whose sign turns the sense.
    model.Params.ObjNumber = 0
    if not model.ObjNWeight:
        raise InputError("The model's only objective has the weight 0. Give it another.")
    maximize = model.ModelSense * model.ObjNWeight < 0
    return np.array(model.getAttr("ObjN", variables)), model.ObjNCon, maximize


def range_columns(model: Any, full: Stage) -> dict[int, int]:
    """For each row from `addRange`, the variable that Gurobi adds to make it an equality.

    Gurobi's only record of the pair is that the variable is called `Rg` and the row's name, which
    is `R` and a number if it had none. A pair counts if the variable also has no other part.
    """
    names = model.getAttr("VarName", model.getVars())
    named = [column for column, name in enumerate(names) if name.startswith("Rg")]
    if not named:
        return {}
    row_names = model.getAttr("ConstrName", model.getConstrs())
    entries = full.matrix[:, named].tocsc()
    found, quadratic = {}, curved(full.hessian, full.size)
    for column, start, end in zip(named, entries.indptr, entries.indptr[1:], strict=False):
        plain = full.cost[column] == full.lower[column] == 0 and not full.integer[column]
        if plain and not quadratic[column] and entries.data[start:end].tolist() == [1]:
            row = int(entries.indices[start])
            equality = row < len(row_names) and full.row_lower[row] == full.row_upper[row]
            if equality and re.fullmatch(rf"Rg({re.escape(row_names[row])}|R\d+)", names[column]):
                found[row] = column
    return found


def with_ranged_rows(program: Program, ranges: Mapping[int, int]) -> Program:
    """Give some of the rows in `range_columns` two sides, and remove their added variables."""
    if not ranges:
        return program
    full, columns = program.full, list(ranges.values())
    row_lower = full.row_lower.copy()
    row_lower[list(ranges)] -= full.upper[columns]
    rows, kept = np.arange(full.rows), np.delete(np.arange(full.size), columns)
    return replace(program, full=stage_part(replace(full, row_lower=row_lower), rows, kept))


def gurobi_terms(model: Any, full: Stage) -> list[Term]:
    """The terms of a model whose linear part is `full`."""
    variables = model.getVars()
    terms = [_general(model, row, name) for name, row, norm in _general_rows(model) if not norm]
    for number, members in enumerate(model.getSOSs()):
        width, own, weights = model.getSOS(members)
        columns = [own[k].index for k in np.argsort(weights, kind="stable")]
        terms.append(logic.OrderedSet(f"SOS{number}", columns, width))
    for column in np.flatnonzero(np.isin(model.getAttr("VType", variables), ("S", "N"))).tolist():
        name = f"The semi-continuous variable {full.names[column]}"
        terms.append(logic.SemiContinuous(name, column, full.lower[column], full.upper[column]))
    for column, variable in enumerate(variables if model.NumPWLObjVars else ()):
        if points := model.getPWLObj(variable):
            x, y = np.array(points, float).T
            terms.append(logic.Piecewise(f"{full.names[column]}:cost", column, None, x, y, True))
    return terms


def _general(model: Any, row: Any, name: str) -> Term:
    from gurobipy import GRB

    kind = row.GenConstrType
    if kind == GRB.GENCONSTR_INDICATOR:
        switch, on, body, sense, side = model.getGenConstrIndicator(row)
        terms = [(body.getVar(k).index, body.getCoeff(k)) for k in range(body.size())]
        side -= body.getConstant()
        limits = (-np.inf if sense == "<" else side, np.inf if sense == ">" else side)
        return logic.Indicator(name, switch.index, bool(on), terms, *limits)
    if kind in (GRB.GENCONSTR_MAX, GRB.GENCONSTR_MIN):
        sign = 1 if kind == GRB.GENCONSTR_MAX else -1
        result, inputs, value = (model.getGenConstrMax if sign > 0 else model.getGenConstrMin)(row)
        floor = sign * value if abs(value) < INFINITE else -np.inf
        return logic.Maximum(name, result.index, sign, [(v.index, sign) for v in inputs], floor)
    if kind == GRB.GENCONSTR_ABS:
        result, argument = model.getGenConstrAbs(row)
        return logic.Maximum(name, result.index, 1, [(argument.index, 1), (argument.index, -1)])
    if kind in (GRB.GENCONSTR_AND, GRB.GENCONSTR_OR):
        every = kind == GRB.GENCONSTR_AND
        result, inputs = (model.getGenConstrAnd if every else model.getGenConstrOr)(row)
        return logic.Junction(name, result.index, [each.index for each in inputs], every)
    if kind == GRB.GENCONSTR_PWL:
        argument, result, x, y = model.getGenConstrPWL(row)
        return logic.Piecewise(name, argument.index, result.index, np.array(x), np.array(y), True)
    raise InputError(
        f"The general constraint {name!r} is not supported. Write it with indicator, min, max, "
        "abs, and, or, piecewise-linear or quadratic constraints, or with a 2-norm. Or solve the "
        "second stage yourself, in a function for from_function."
    )
