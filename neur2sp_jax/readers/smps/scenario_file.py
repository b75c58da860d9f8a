"""A stochastic file read as scenarios for a problem that is already loaded."""

from collections import Counter
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.problem import Discrete, ScenarioSet, Stage, TwoStageProblem
from neur2sp_jax.problem.two_stage import MAX_OWN_SCENARIOS
from neur2sp_jax.readers.smps.core import Core, plain_core
from neur2sp_jax.readers.smps.stochastic import Resolver, Target, read_stochastic
from neur2sp_jax.readers.staging.linear_program import COPY, Program


def read_scenario_file(path: Path, problem: TwoStageProblem, core: Core | None) -> ScenarioSet:
    """Every outcome of a `.sto` file. Values that it leaves out are the core's.

    Without the `core` that the problem was read from, the problem's own arrays stand in for it.
    """
    resolver = Resolver(core or _as_core(problem))
    targets, distribution = read_stochastic(path, resolver)
    outcomes = distribution.outcomes
    listed = isinstance(distribution, Discrete)
    if outcomes is None or (outcomes > MAX_OWN_SCENARIOS and not listed):
        raise InputError(
            f"{path} has too many outcomes to list. Load it with `stoch`, and sample from it with "
            "`scenarios=N`."
        )
    support = distribution.support()
    given = {resolver.name(target): column for column, target in enumerate(targets)}
    for name, column in given.items():
        differs = (support.values[:, column] != resolver.nominal(targets[column])).any()
        if differs and name not in problem.scenario_names:
            raise InputError(
                f"{path} changes {name}, which is not random in {problem.name}. "
                "Load it as a problem of its own, with `stoch`."
            )
    defaults = _defaults(problem, resolver, set(given), path)
    columns = [
        support.values[:, given[name]] if name in given else np.full(len(support), defaults[name])
        for name in problem.scenario_names
    ]
    names, labels = problem.scenario_names, support.labels
    return ScenarioSet(np.column_stack(columns), support.probabilities, names=names, labels=labels)


def _defaults(
    problem: TwoStageProblem, resolver: Resolver, given: set[str], path: Path
) -> dict[str, float]:
    full = resolver.core.program.full
    rows = {name: index for index, name in enumerate(full.row_names)}
    columns = {name: index for index, name in enumerate(full.names)}
    uses = Counter(entry.name for entry in problem.random)
    values = {}
    for entry in problem.random:
        kind = {"technology": "coefficient", "recourse": "coefficient"}.get(entry.kind, entry.kind)
        kind = "rhs" if kind.startswith("row") else kind
        kind = "fixed" if kind in ("lower", "upper") and uses[entry.name] == 2 else kind
        column = columns.get(str(entry.column), columns.get(str(entry.column).removesuffix(COPY)))
        target = Target(kind, rows.get(str(entry.row), -1), -1 if column is None else column)
        if max(target.row, target.column) >= 0 and resolver.name(target) == entry.name:
            values[entry.name] = resolver.nominal(target)
    for name in problem.scenario_names:
        if name not in given and name not in values:
            raise InputError(f"{path} gives no value for {name}. Use a scenario table instead.")
    return values


def _as_core(problem: TwoStageProblem) -> Core:
    first, second = problem.first, problem.second

    def both(field: str) -> Array:
        return np.append(getattr(first, field), getattr(second, field))

    full = Stage(
        both("cost"),
        sp.hstack([problem.technology, second.matrix]),
        row_lower=second.row_lower,
        row_upper=second.row_upper,
        lower=both("lower"),
        upper=both("upper"),
        names=first.names + second.names,
        row_names=second.row_names,
    )
    return plain_core(Program(full, problem.maximize, 0.0, problem.name), "OBJ")
