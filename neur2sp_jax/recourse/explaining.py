"""Says why a decision or a problem has no recourse, in the user's own rows and bounds.

Only an error that is on its way to the user is explained, so a search never waits for this.
"""

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax._base.errors import InfeasibleError, Neur2SPError, RecourseError
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem
from neur2sp_jax.problem.stack import refilled
from neur2sp_jax.problem.stage import AUXILIARY
from neur2sp_jax.recourse.oracle import solve_batch
from neur2sp_jax.recourse.outcomes import Batch
from neur2sp_jax.recourse.rhs import subproblem
from neur2sp_jax.solvers import LinearModel, SolverOptions, Status, solve_model
from neur2sp_jax.solvers.conflict import Conflict, find_conflict, is_infeasible, needed

SECONDS = 10.0
"""The most that is spent on finding the scenarios, and again on finding their rows."""

_SHOWN, _TERMS = 10, 5  # Members of a conflict, and terms of a row.
_TRIED = 32  # Scenarios solved at a time, in search of one without a recourse.
_DRAWS = 200
_OPTIONS = SolverOptions("highs")  # It takes any size, and no licence.


@contextlib.contextmanager
def explaining(problem: TwoStageProblem, scenarios: ScenarioSet | None = None) -> Iterator[None]:
    """Add the reason to an error about infeasibility that leaves this block.

    `scenarios` default to the problem's own, or else to draws from its distribution.
    """
    try:
        yield
    except (InfeasibleError, RecourseError) as error:
        reason = ""
        with contextlib.suppress(Neur2SPError):  # The error itself must not be lost.
            if not (scenarios := scenarios or problem.own_scenarios()):
                drawn = problem.sample(np.random.default_rng(0), _DRAWS).values
                scenarios = ScenarioSet(drawn, labels=[f"draw {k + 1}" for k in range(_DRAWS)])
            if not problem.recourse.has_matrices:  # Only the first stage has rows to show.
                reason = _reason(problem, scenarios.values[:0], [])
            elif isinstance(error, InfeasibleError):
                reason = _why_infeasible(problem, scenarios)
            elif error.pair is not None:
                x, values = error.pair
                same = np.flatnonzero((scenarios.values == values).all(axis=1))[:1]
                reason = _reason(problem, values[None], _labels(scenarios, same) or [""], x)
        error.args = (f"{error} {reason}".rstrip(),)
        raise


def _why_infeasible(problem: TwoStageProblem, scenarios: ScenarioSet) -> str:
    """A few scenarios that no decision serves together, and what conflicts in them."""
    deadline, chosen = Deadline.after(SECONDS), np.zeros(0, int)
    order = np.random.default_rng(0).permutation(len(scenarios))
    while True:
        result = solve_model(_joint(problem, scenarios.values[chosen]), _OPTIONS, deadline)
        if result.status == Status.INFEASIBLE:
            break
        if result.x is None:
            return ""
        x = problem.first.snapped(result.x[: problem.first.size])
        rest = order[~np.isin(order, chosen)]
        failing = _without_recourse(problem, x, scenarios.values, rest, deadline)
        if not len(failing):
            return ""
        chosen = np.append(chosen, failing[: 1 + len(chosen) // 4])

    def conflicts(kept: Array) -> bool:
        return is_infeasible(_joint(problem, scenarios.values[kept]), _OPTIONS, deadline)

    chosen = np.sort(needed(chosen, conflicts))
    return _reason(problem, scenarios.values[chosen], _labels(scenarios, chosen))


def why_not_feasible(problem: TwoStageProblem, x: Array) -> str:
    """What a decision conflicts with in the first stage, whatever its auxiliary variables are."""
    return _reason(problem, np.zeros((0, len(problem.scenario_names))), [], x)


def _without_recourse(
    problem: TwoStageProblem, x: Array, values: Array, order: Array, deadline: Deadline
) -> Array:
    for start in range(0, len(order), _TRIED):
        tried = order[start : start + _TRIED]
        pairs = np.tile(x, (len(tried), 1)), values[tried]
        status = solve_batch(Batch(problem.recourse, _OPTIONS, *pairs, deadline=deadline)).status
        if (status == Status.INFEASIBLE).any() or deadline.passed:
            return tried[status == Status.INFEASIBLE]
    return order[:0]


def _labels(scenarios: ScenarioSet, numbers: Array) -> list[str]:
    return [scenarios.labels[k] if scenarios.labels else str(k + 1) for k in numbers.tolist()]


def _joint(problem: TwoStageProblem, values: Array) -> LinearModel:
    """The first stage and then each of these scenarios, row for row as the user wrote them."""
    first, recourse = problem.first, problem.recourse
    parts = [LinearModel.of_stage(first, np.zeros(first.size))]
    if not (len(values) or recourse.has_matrices):
        return parts[0]
    data, pattern = recourse.realise(values), recourse.technology
    parts += [subproblem(recourse, data, k) for k in range(len(values))]
    links = [refilled(pattern, entries) for entries in recourse.technology_entries(values)]
    own = sp.csr_array(sp.block_diag([part.matrix for part in parts]))
    matrix = sp.hstack([sp.vstack([first.matrix, *links]), own[:, first.size :]], format="csr")
    matrix.eliminate_zeros()
    keys = ("row_lower", "row_upper", "lower", "upper", "integer")
    vectors = (np.concatenate([getattr(part, key) for part in parts]) for key in keys)
    return LinearModel(np.zeros(matrix.shape[1]), matrix, *vectors, cones=first.cones)


def _reason(
    problem: TwoStageProblem, values: Array, labels: list[str], x: Array | None = None
) -> str:
    first, second, model = problem.first, problem.second, _joint(problem, values)
    decided = np.flatnonzero(first.own if x is not None else [])
    if x is not None:
        lower, upper, integer = model.lower.copy(), model.upper.copy(), model.integer.copy()
        lower[decided], upper[decided], integer[decided] = x[decided], x[decided], False
        model = replace(model, lower=lower, upper=upper, integer=integer)
    conflict = find_conflict(model, _OPTIONS, Deadline.after(SECONDS))
    if conflict is None:
        return ""
    names = [*first.names, *second.names * len(labels)]
    row_names = [*first.row_names, *second.row_names * len(labels)]
    own = np.concatenate([first.own, *[second.own] * len(labels)])
    own_rows = np.concatenate([first.own_rows, *[second.own_rows] * len(labels)])
    tags = [f" (scenario {label})" * (len(labels) > 1) for label in labels]

    def tag(index: int, early: int, late: int) -> str:
        return "" if index < early else tags[(index - early) // late]

    rows = [
        text + tag(row, first.rows, second.rows)
        for row in conflict.rows.tolist()
        if (text := _row(model, row, row_names[row], own_rows[row], names, own))
    ]
    bounds = [
        _bound(model, conflict, column, names[column])
        + (" (the decision)" if column in decided else tag(column, first.size, second.size))
        for column in np.union1d(np.union1d(conflict.lower, conflict.upper), conflict.integer)
        if own[column]
    ]
    where = f"In scenario{'s' * (len(labels) > 1)} {_some(labels, ', ')} these"
    members = [
        _some(_by_family(list(dict.fromkeys(part))), "; ") for part in (rows, bounds) if part
    ]
    return f"{where if any(labels) else 'These'} cannot all hold: {'; '.join(members)}."


def _by_family(texts: list[str]) -> list[str]:
    """If there are too many to show, one member stands for each indexed family."""
    if len(texts) <= _SHOWN:
        return texts
    families = defaultdict(list)
    for text in texts:
        families[re.split(r"[\[(: ]|_?\d+\b", text, maxsplit=1)[0]].append(text)
    return [
        text + f" (and {len(rest):,} like it)" * bool(rest) for text, *rest in families.values()
    ]


def _some(texts: Sequence[str], separator: str) -> str:
    more = [f"and {len(texts) - _SHOWN:,} more"] * (len(texts) > _SHOWN)
    return separator.join([*texts[:_SHOWN], *more])


def _row(model: LinearModel, row: int, name: str, users: bool, names: list[str], own: Array) -> str:
    """A row written out, or only the user's name for it if a reformulation had a part in it."""
    if not users:
        return name.removeprefix(AUXILIARY).rpartition(":")[0]
    entries = model.matrix[[row]]
    terms = [(names[j], a) for j, a in zip(entries.indices, entries.data, strict=True)]
    if not own[entries.indices].all():
        return name
    body = "".join(
        f" {'-' if a < 0 else '+'} {f'{abs(a):.8g} ' * int(abs(a) != 1)}{variable}"
        for variable, a in terms[:_TERMS]
    )
    body = re.sub(r"^ (\+|(-)) ", r"\2", body + " + ..." * (len(terms) > _TERMS)) or "0"
    return f"{name}: {_between(model.row_lower[row], body, model.row_upper[row])}"


def _bound(model: LinearModel, conflict: Conflict, column: int, name: str) -> str:
    low, high = model.lower[column], model.upper[column]
    if low != high:
        low = low if column in conflict.lower else -np.inf
        high = high if column in conflict.upper else np.inf
    return _between(low, name, high) + " (integer)" * (column in conflict.integer)


def _between(low: float, body: str, high: float) -> str:
    if low == high:
        return f"{body} = {low + 0.0:.8g}"
    if np.isinf(high):
        return body if np.isinf(low) else f"{body} >= {low + 0.0:.8g}"
    return f"{low + 0.0:.8g} <= " * int(np.isfinite(low)) + f"{body} <= {high + 0.0:.8g}"
