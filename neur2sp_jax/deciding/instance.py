"""From a verb's arguments to the one problem and scenario set that it works on."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from neur2sp_jax.embedding import ExtrapolationWarning
from neur2sp_jax.problem import Misfit, ScenarioSet, TwoStageProblem
from neur2sp_jax.problem.two_stage import DEFAULT_SAMPLE
from neur2sp_jax.readers.builder.builds import building
from neur2sp_jax.readers.loading import resolve_scenarios, with_first_costs

_FREE_SAMPLE = 1000  # For a function that is not called. With 100, sampling errs more than a fit.


@dataclass(frozen=True, eq=False)
class Instance:
    """An ordinary problem, with today's first stage and any new costs.

    Attributes:
        description: Of `scenarios`, for the result.
        novelty: A warning, if today is unlike any past day.
        unchecked: A remark, if a builder's scenarios were not all built.
    """

    problem: TwoStageProblem
    scenarios: ScenarioSet
    description: str
    novelty: tuple[str, ...] = ()
    unchecked: tuple[str, ...] = ()

    @property
    def notes(self) -> tuple[str, ...]:
        """What the result must say."""
        return self.novelty + self.unchecked


def read_instance(
    problem: TwoStageProblem,
    scenarios: Any = None,
    known: Any = None,
    first_costs: Any = None,
    ignore: Any = (),
    workers: Any = None,
    *,
    decimal: str | None = None,
    evaluated: bool = True,
    fitted: bool = False,
) -> Instance:
    """Read a verb's tables.

    Args:
        evaluated: Whether a true cost will follow, so that a builder's models must be compared.
            Today's first stage is compared in any case.
        fitted: Whether a surrogate needs the recourse as it is. A builder's problem is inferred
            again when a scenario departs from it, and must then have the same recourse.
    """
    with building(workers=workers):
        while True:
            try:
                return _instance(problem, scenarios, known, first_costs, decimal, ignore, evaluated)
            except Misfit as misfit:
                audit = problem.derivation and problem.derivation.audit
                wider = audit.widened(problem, misfit.table) if audit else None
                if wider is None or (
                    fitted and wider.recourse.fingerprint != problem.recourse.fingerprint
                ):
                    raise
                object.__setattr__(wider, "source", problem.source)
                problem = wider


def as_fitted(problem: TwoStageProblem, fingerprint: str | None) -> TwoStageProblem:
    """`problem` in the form that has a stored fit's recourse `fingerprint`, if it has one.

    Released fits probed a short table's builder as fully as any other, which can give other last
    digits, or other inputs.
    """
    audit = problem.derivation and problem.derivation.audit
    if not audit or fingerprint in (None, problem.recourse.fingerprint):
        return problem
    probed = audit.widened(problem, None)
    if probed is None or probed.recourse.fingerprint != fingerprint:
        return problem
    object.__setattr__(probed, "source", problem.source)
    return probed


def _instance(
    problem: TwoStageProblem,
    scenarios: Any,
    known: Any,
    first_costs: Any,
    decimal: str | None,
    ignore: Any,
    evaluated: bool,
) -> Instance:
    past, novelty = problem.known, tuple[str, ...]()
    day = problem.given(known, decimal, ignore)
    if past is not None and day.derivation is not None:
        today = np.array([day.derivation.today[name] for name in past.names])
        if how := past.conditional.novelty(today):
            novelty = (f"Today is unlike any past day: {how}. What was learned may not hold.",)
            warnings.warn(novelty[0], ExtrapolationWarning, stacklevel=4)
    if past is not None and scenarios is None:
        made, how = past.scenarios(today)
        chosen, description = day.read(made), f"{len(made):,} from the history: {how}"
    else:
        size = DEFAULT_SAMPLE if evaluated or day.recourse.has_matrices else _FREE_SAMPLE
        chosen, description = resolve_scenarios(day, scenarios, decimal, ignore, size)
    unchecked = day.audit(chosen) if evaluated else ()
    if not evaluated and day.derivation and day.derivation.today:
        day.audit(chosen.take(np.zeros(1, int)))  # Any one model shows today's first stage.
    day = with_first_costs(day, first_costs, decimal, ignore)
    return Instance(day, chosen, description, novelty, unchecked)
