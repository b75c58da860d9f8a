"""What a failed solve leads to: an error that a user can act on, or a note if it was an extra."""

import contextlib
import logging
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from neur2sp_jax._base.arrays import Array, digest
from neur2sp_jax._base.errors import Neur2SPError, RecourseError, SolverError
from neur2sp_jax._base.naming import listed
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.recourse.outcomes import Batch, Outcomes
from neur2sp_jax.recourse.rhs import subproblem
from neur2sp_jax.solvers import Status, write_model
from neur2sp_jax.solvers.licence import BeyondLicence

SOLVE_ERRORS = (SolverError, BeyondLicence)
"""What a solve raises if it gives no answer for a model that is in order."""

_FEW = 10  # Among fewer labels, several failures may be chance.
_ADVICE = {
    Status.INFEASIBLE: (
        "is infeasible",
        "Every feasible decision needs a recourse in every scenario. Add first-stage constraints "
        "that rule this decision out, or use `with_slack` to let rows be violated at a cost.",
    ),
    Status.UNBOUNDED: (
        "is unbounded",
        "Look for a second-stage variable with a missing bound or a cost of the wrong sign.",
    ),
}
_UNSOLVED = ("could not be solved", "Check its scaling, or try the other `solver`.")

_log = logging.getLogger(__name__)


class Failures:
    """Counts the failed solves that the answer can do without, such as a polish or a label."""

    def __init__(self) -> None:
        self.counts = Counter[str]()
        self.last: Neur2SPError | None = None

    def add(self, what: str, error: Neur2SPError | None = None, count: int = 1) -> None:
        """Count failures of one kind, such as `polish`."""
        _log.debug("A failed %s is skipped: %s", what, error)
        self.counts[what] += count
        self.last = error or self.last

    @contextlib.contextmanager
    def tolerated(self, what: str) -> Iterator[None]:
        """Any of the `SOLVE_ERRORS` ends only this block, and is counted."""
        try:
            yield
        except SOLVE_ERRORS as error:
            self.add(what, error)

    def notes(self) -> tuple[str, ...]:
        """A note for the result, if anything failed."""
        listed = ", ".join(f"{what} ({count:,})" for what, count in self.counts.items())
        cause = f" The last error was: {self.last}" if self.last else ""
        text = f"Some steps failed and were skipped: {listed}. No cost or bound rests on them."
        return (text + cause,) if listed else ()


def require_labels(
    problem: TwoStageProblem,
    batch: Batch,
    outcomes: Outcomes,
    folder: Path | None,
    failures: Failures,
) -> Array:
    """Which pairs have an answer: a value, or that there is no recourse. The others are counted.

    An unbounded pair is an error, and so is a batch of which most pairs could not be solved.
    """
    lost = outcomes.failed & (outcomes.status != Status.INFEASIBLE)
    fatal = lost if 2 * lost.sum() > max(len(lost), _FEW) else outcomes.status == Status.UNBOUNDED
    require_values(problem, batch.part(fatal), outcomes.take(fatal), folder)
    if lost.any():
        failures.add("label", count=int(lost.sum()))
    return ~lost


def require_values(
    problem: TwoStageProblem,
    batch: Batch,
    outcomes: Outcomes,
    folder: Path | None = None,
    numbers: Array | None = None,
) -> None:
    """Raise for the first pair without a value, after writing its subproblem under `folder`.

    `numbers` gives each pair's position in the user's scenario set, where it has one.
    """
    if not outcomes.failed.any():
        return
    index = int(outcomes.failed.argmax())
    status, pair = Status(outcomes.status[index]), batch.part(slice(index, index + 1))
    what, advice = _ADVICE.get(status, _UNSOLVED)
    number = "" if numbers is None else f" {numbers[index] + 1}"
    x = pair.decisions[0][problem.first.own]
    if not problem.recourse.has_matrices:  # It cannot be given slack.
        advice = advice.replace("use `with_slack` to let rows be violated at", "give this case")
    kind = RecourseError if status in _ADVICE else SolverError
    error = kind(
        f"The recourse problem {what} for the decision "
        f"({_listed(problem.first.own_names, x)}) in scenario{number} "
        f"({_listed(problem.scenario_names, pair.scenarios[0])}). "
        + (f"{_save(problem, pair, folder)} {advice}" if problem.recourse.has_matrices else advice)
    )
    if isinstance(error, RecourseError) and status == Status.INFEASIBLE:
        error.pair = pair.decisions[0], pair.scenarios[0]
    raise error


def _listed(names: tuple[str, ...], values: Array) -> str:
    return listed((f"{name}={v:g}" for name, v in zip(names, values, strict=True)), most=12)


def _save(problem: TwoStageProblem, pair: Batch, folder: Path | None) -> str:
    model = subproblem(pair.recourse, pair.recourse.realise(pair.scenarios, pair.decisions), 0)
    values = (*pair.decisions[0].tolist(), *pair.scenarios[0].tolist())
    named = zip(problem.first.names + problem.scenario_names, values, strict=True)
    comments = "".join(f"* {name!r} = {value!r}\n" for name, value in named)
    try:
        folder = folder or Path(tempfile.mkdtemp(prefix="neur2sp-"))
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / f"failed-recourse-{digest(values)[:8]}.mps"
        write_model(model, path, problem.second.names, problem.second.row_names)
        path.write_bytes(comments.encode() + path.read_bytes())
    except OSError as error:
        return f"The subproblem could not be saved ({error})."
    return f"The subproblem, with both in full, is saved as {path}."
