"""Learns a problem's cost-to-go: sizes the work, runs the rounds, and keeps the best policy."""

import logging
import operator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import NEVER, Deadline, OutOfTime
from neur2sp_jax._base.errors import InfeasibleError, InputError, Neur2SPError
from neur2sp_jax._base.naming import listed
from neur2sp_jax._base.progress import activity, progress_bar
from neur2sp_jax.cost_to_go.checkpoint import load_rounds, save_round
from neur2sp_jax.cost_to_go.cutting_planes import CostToGo
from neur2sp_jax.cost_to_go.foresight import foresight_bound, state_range
from neur2sp_jax.cost_to_go.iteration import RUN_LENGTH, TASKS, Iteration, Progress
from neur2sp_jax.cost_to_go.periods import Periods
from neur2sp_jax.cost_to_go.regression import memory, with_level
from neur2sp_jax.cost_to_go.simulation import StateSpace, simulate
from neur2sp_jax.embedding.surrogate.network import Network
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.recourse.statistics import dependent_total
from neur2sp_jax.recourse.workers import Workers
from neur2sp_jax.solvers import SolverOptions

_WORK, _FEWEST_SOLVES, _MOST_SOLVES = 2e7, 600, 16_000  # Work is solves times a model's numbers.
_SLOWER, _NOISY = 5, 4
_ROUNDS, _ROUND_SOLVES = (6, 40), 64
_HELD_OUT = 0.15
_SOLVES_A_SECOND = 150  # Under a time limit, many small rounds do better than a few large ones.
_CANDIDATES = (0.25, 0.5, 1.0)  # The shares of the rounds after which a policy is kept.
_LEARNING_SHARE = 0.75  # Of a time limit. The rest is for simulating.

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Learned:
    """The chosen network, what its simulation showed, and states on and around its path."""

    network: Network
    policy: dict[str, Any]
    states: Array
    solves: int
    hurried: bool


def learn(
    problem: TwoStageProblem,
    samples: int | None,
    configs: int,
    seed: int,
    options: SolverOptions,
    workers: Workers,
    seconds: float,
    folder: Path | None,
) -> Learned:
    """Solve about `samples` periods, or as many as suit the model's size. `folder` keeps rounds."""
    rng, deadline = np.random.default_rng(seed), Deadline.after(seconds)
    periods = Periods.of(problem, rng)
    layout = periods.planned.model
    lower, upper = state_range(periods.realised, list(problem.state), options)
    integer = layout.integer[layout.states[0]]
    lower, upper = (np.where(integer, end.round(), end) for end in (lower, upper))
    usual = _usual_solves(problem, periods)
    solves = samples or int(min(usual, max(_SOLVES_A_SECOND * seconds, _FEWEST_SOLVES)))
    rounds = int(np.clip(solves // _ROUND_SOLVES, *_ROUNDS))
    held_out = min(int(_HELD_OUT * len(periods)), usual // 40, max(solves // 12, 10))
    starts = rng.choice(periods.recorded, max(solves // (2 * RUN_LENGTH * rounds), TASKS))
    space, starts = StateSpace(lower, upper, integer, upper - lower), starts.clip(lower, upper)
    trained = len(periods) - held_out
    iteration = Iteration(
        periods, trained, space, starts, problem.discount, rounds, configs, seed, options
    )
    kept, spent = _rounds(iteration, workers, deadline, folder), 0
    if not kept[-1].settled and samples is None and deadline == NEVER:
        # Early rounds can overshoot so far that the rest do not suffice to come back.
        again, spent = replace(iteration, seed=int(rng.integers(2**31))), kept[-1].solves
        kept += _rounds(again, workers, deadline, folder and folder / "restart")
    if not kept[-1].settled:
        _log.warning(
            "The states that the policy visits were still drifting in the last round, so it may be "
            "poor. Fit again with another `seed` or more `samples`, and compare their costs."
        )
    with activity("Simulating the policies", deadline):
        network, policy = _best(problem, iteration, kept, workers, deadline)
    full = 2 * RUN_LENGTH * len(starts) * rounds
    hurried = deadline.passed or kept[-1].solves < full or solves < (samples or usual)
    return Learned(network, policy, kept[-1].labels.states[:, 0], spent + kept[-1].solves, hurried)


def _usual_solves(problem: TwoStageProblem, periods: Periods) -> int:
    """More are needed if all is known before deciding, as a label then averages no outcomes."""
    model = periods.planned.model
    size = len(model.base) * (_SLOWER if problem.quadratic or periods.planned.convert else 1)
    most = _MOST_SOLVES * (_NOISY if periods.context and len(model.states) == 1 else 1)
    return int(np.clip(_WORK * most / _MOST_SOLVES / size, _FEWEST_SOLVES, most))


def _rounds(
    iteration: Iteration, workers: Workers, deadline: Deadline, folder: Path | None
) -> list[Progress]:
    """The rounds whose policies are candidates. Under a time limit, some rounds are left out."""
    marks, seconds = np.ceil(np.array(_CANDIDATES) * iteration.rounds), deadline.left
    stop = deadline.within(_LEARNING_SHARE * seconds)
    kept = load_rounds(folder, iteration) if folder else {}
    progress = kept[max(kept)] if kept else None
    done = progress.done if progress else 0
    with progress_bar("Learning the cost-to-go", iteration.rounds, done, stop) as advance:
        while done < iteration.rounds and not (kept and stop.passed):
            spent = 0.0 if deadline == NEVER else 1 - stop.left / (_LEARNING_SHARE * seconds + 1e-9)
            due = min(int(spent * iteration.rounds), iteration.rounds - 1) if kept else 0
            try:
                progress = iteration.advanced(progress, due, workers, stop if kept else deadline)
            except OutOfTime:
                break
            except Neur2SPError as error:
                if not kept:
                    raise
                _log.warning("%s The fit goes on with the rounds before that.", error)
                break
            advance(progress.done - done)
            done, place = progress.done, int(np.searchsorted(marks, progress.done))
            kept[place] = progress
            if folder:
                save_round(folder, place, progress)
    if not kept:
        raise InputError("`time_limit` left no time to learn a cost-to-go. Allow more.")
    return [kept[place] for place in sorted(kept)]


def _best(
    problem: TwoStageProblem,
    iteration: Iteration,
    kept: list[Progress],
    workers: Workers,
    deadline: Deadline,
) -> tuple[Network, dict[str, Any]]:
    """The last policy, unless the held-out periods show that an earlier one is cheaper.

    Each runs through some earlier periods first, to reach a state of its own. In the comparison
    alone, a run is also charged the change in the cost-to-go between its ends.
    """
    periods, last = iteration.periods, kept[-1]
    count = len(periods) - iteration.held_out
    warm = int(min(3 * memory(last.labels, problem.discount), count, iteration.held_out))
    days = np.arange(iteration.held_out - warm, len(periods))
    planned, realised = periods.planned.take(days), periods.realised.take(days)
    policies = [iteration.policy(progress, deadline) for progress in (*kept, None)]
    typical = abs(last.states - last.states.mean(axis=0)).sum(axis=1).argmin()
    tasks = [partial(simulate, p, planned, realised, last.states[typical]) for p in policies]
    *runs, myopic = (run for _, run in sorted(workers.map(operator.call, tasks)))
    feasible = [k for k, run in enumerate(runs) if not run.stuck]
    if not feasible:
        values = zip(problem.state, runs[-1].states[-1], strict=True)
        raise InfeasibleError(
            f"The policy reaches the state {listed(f'{k}={v:g}' for k, v in values)}, from which "
            "no decision is feasible. Tighten the bounds of the state's variables, or let the "
            "model's rows be violated at a cost, as `with_slack` does."
        )
    end = min(len(run.costs) for run in (*runs, myopic) if not run.stuck)
    warm = min(warm, end // 2)
    best = feasible[-1]
    ends = realised.rows[[max(warm - 1, 0), end - 1], 0]
    cost = CostToGo.of(policies[best].network, ends, len(problem.state))

    def charged(k: int) -> Array:
        change = np.diff(cost(runs[k].states[[warm, end]])[0])
        return runs[k].costs[warm:end] + change / max(end - warm, 1)

    for k in feasible[-2::-1]:
        best = k if (dependent_total(charged(best) - charged(k))["lower"] or 0) > 0 else best
    network, labels = policies[best].network, kept[best].labels
    assert network is not None
    network = with_level(network, periods, labels, problem.discount)
    costs = runs[best].costs[warm:end]
    later = CostToGo.of(network, ends[-1:], len(problem.state))(last.states)[0]
    span, state = realised.take(np.arange(warm, end)), runs[best].states[warm]
    bound = foresight_bound(span, state, iteration.options, deadline) if end > warm else None
    policy = {
        "periods": len(costs),
        "mean": _interval(problem.sign * costs + problem.constant),
        "myopic_mean": None,
        "saving": None,
        "foresight_bound": None if bound is None else problem.objective(bound),
        "cost_to_go": problem.sign * float(later.mean()),
        "round": kept[best].done,
        "rounds": iteration.rounds,
        "repeated": periods.repeated,
    }
    if not myopic.stuck:
        policy["myopic_mean"] = _interval(problem.sign * myopic.costs[warm:end] + problem.constant)
        policy["saving"] = _interval(myopic.costs[warm:end] - costs)
    return network, policy


def _interval(values: Array) -> dict[str, float | None] | None:
    """A mean, and a 95% interval for it."""
    if not len(values):
        return None
    total, lower, upper = (v and v / len(values) for v in dependent_total(values).values())
    return {"mean": total, "lower": lower, "upper": upper}
