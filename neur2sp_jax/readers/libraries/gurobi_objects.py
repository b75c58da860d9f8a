"""Reads the rows and the logical terms of gurobipy's models."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import distinct
from neur2sp_jax.embedding.gurobi_variables import variable_bounds
from neur2sp_jax.problem.hessians import LINEAR_ROWS, curved
from neur2sp_jax.problem.stage import INFINITY, Stage, stage_part
from neur2sp_jax.readers.staging import logic
from neur2sp_jax.readers.staging.linear_program import Program
from neur2sp_jax.readers.staging.rewriting import Term, linearised, named_columns


def read_gurobi(model: Any) -> Program:
    """A model without its logical terms, with its variables and rows in the model's order."""
    try:
        model.update()
    except Exception as error:  # gurobipy's own, which is not imported here.
        raise InputError(
            f"The gurobipy model cannot be read ({error}). If it was closed or freed, make it "
            "outside any `with` block, and do not dispose of it or its environment."
        ) from error
    if model.NumObj > 1:
        raise InputError("The model has several objectives. Give it one.")
    for row in model.getQConstrs():
        name = row.QCName or f"on {model.getQCRow(row).getVar1(0).VarName}"
        raise InputError(f"The model has the quadratic constraint {name!r}. {LINEAR_ROWS}")
    variables, constraints = model.getVars(), model.getConstrs()
    if not variables or not (constraints or model.NumGenConstrs or model.NumSOS):
        raise InputError("The model has no variables or no constraints. Build it first.")
    kinds = np.array(model.getAttr("VType", variables))
    senses, rhs = (np.array(model.getAttr(key, constraints)) for key in ("Sense", "RHS"))
    lower, upper = variable_bounds(model, variables)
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
    """A model with its logical terms as rows, and with two sides to each of its ranges."""
    program = read_gurobi(model)
    first = named_columns(first_stage, program.full.names)
    program = linearised(program, gurobi_terms(model, program.full), first)
    ranges = range_columns(model, program.full).items()
    return with_ranged_rows(program, {row: column for row, column in ranges if column not in first})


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
    variables, general = model.getVars(), model.getGenConstrs()
    names = distinct([row.GenConstrName or f"GC{k}" for k, row in enumerate(general)])
    terms = [_general(model, row, name) for row, name in zip(general, names, strict=True)]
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
        floor = sign * value if abs(value) < INFINITY else -np.inf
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
        "abs, and, or, or piecewise-linear constraints."
    )
