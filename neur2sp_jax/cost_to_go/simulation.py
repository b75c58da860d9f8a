"""Runs a policy through periods: to label states, and to measure its true cost."""

import contextlib
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline, OutOfTime
from neur2sp_jax._base.errors import InputError, SolverError
from neur2sp_jax.cost_to_go.cutting_planes import CostToGo, Epigraphs, PeriodSolver
from neur2sp_jax.cost_to_go.periods import Days
from neur2sp_jax.embedding.surrogate.network import Network
from neur2sp_jax.solvers import SolverOptions, Status

_LABEL_INTEGERS = 12  # A label relaxes a stage that would bring more integers than this.
_PROBES, _NEGLIGIBLE = 24, 1e-4
_NOISE, _PAIRED, _FAR_SHARE, _NEAREST = 0.25, 0.3, 0.12, 0.03


class Step(NamedTuple):
    """A solved period: its decision and cost, and each scenario's next state and its cost-to-go."""

    x: Array
    cost: float
    states: Array
    later: Array
    slopes: Array


@dataclass(frozen=True, eq=False)
class Policy:
    """Minimises a period's cost plus `network`, to within `tolerance`. Without one it is myopic."""

    network: Network | None
    tolerance: float
    options: SolverOptions
    deadline: Deadline

    def steps(
        self, solver: PeriodSolver, days: Days, day: int, states: Array, x: Array | None = None
    ) -> list[Step]:
        """Solve a period from each of `states`, up to one that is infeasible. `x` is held fixed."""
        weights, layout, steps = days.probabilities[day], days.model, []
        cost = CostToGo.of(self.network, days.rows[day], states.shape[1])
        relative = replace(cost, levels=cost.levels - cost(states[0])[0])  # For small numbers.
        epigraphs = Epigraphs(relative, layout.heights, layout.states, states[0], self.tolerance)
        for state in states:
            model = layout.filled(days.inputs_at(day, state), weights)
            if x is not None:
                model = model.holding(layout.owners < 0, np.resize(x, len(model.cost)))
            result = solver.solve(model, epigraphs)
            self.deadline.check()
            if result.status == Status.INFEASIBLE:
                break
            if result.status == Status.UNBOUNDED:
                raise InputError("A period's model is unbounded. Look for a missing bound.")
            if result.x is None:
                raise SolverError(f"{result.solver} failed on a period. Try the other `solver`.")
            today, slopes = result.x.copy(), np.full(len(state), np.nan)
            if result.row_duals is not None and days.convert is None and x is None:
                slopes = days.sensitivity @ layout.derivatives(model, weights, result)
            today[layout.heights], left = 0.0, today[layout.states]
            decision = today[layout.owners < 0]
            steps.append(Step(decision, model.value(today), left, cost(left)[0], slopes))
        return steps


@dataclass(frozen=True, eq=False)
class StateSpace:
    """The state's bounds, its integer variables, and how widely the policy spreads it."""

    lower: Array
    upper: Array
    integer: Array
    spread: Array

    def near(self, state: Array, width: float, rng: np.random.Generator) -> Array:
        """A random state about `width` spreads away. It is reflected off the bounds."""
        point = state + width * self.spread * rng.standard_normal(len(state))
        point = self.upper - abs(self.upper - self.lower - abs(point - self.lower))
        return self.snapped(point, rng)

    def far(self, state: Array, rng: np.random.Generator) -> Array:
        """A state part of the way to any other, where a network must not go on falling."""
        way = _NEAREST ** rng.uniform()
        return self.snapped(state + way * (rng.uniform(self.lower, self.upper) - state), rng)

    def snapped(self, state: Array, rng: np.random.Generator) -> Array:
        """Within the bounds, and with integers rounded at random."""
        rounded = np.floor(state + rng.uniform(size=len(state)))
        return np.where(self.integer, rounded, state).clip(self.lower, self.upper)


@dataclass(frozen=True, eq=False)
class StateLabels:
    """Pairs of nearby states, each solved on one of `days`. All but that have the axes `(N, 2)`.

    What a day itself brings cancels within a pair, which leaves what the state is worth.

    Attributes:
        costs: The period's own expected cost.
        later, following: The expected cost-to-go that was added, and each scenario's next state.
        slopes: The derivative of their sum in the state, or NaN where duals do not give it.
        far: Whether the pair lies away from the policy's path, `(N,)`.
        spreads: The units, `(N, d)`, in which each direction was as likely to part the pair.
    """

    days: Array
    far: Array
    spreads: Array
    states: Array
    costs: Array
    later: Array
    following: Array
    slopes: Array

    @classmethod
    def joined(cls, parts: list["StateLabels"]) -> "StateLabels":
        """One after another."""
        parts = [part for part in parts if len(part.days)] or parts
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def take(self, pairs: Array) -> "StateLabels":
        """Only these."""
        return StateLabels(*(getattr(self, item.name)[pairs] for item in fields(self)))


def explore(
    policy: Policy, days: Days, numbers: Array, starts: Array, space: StateSpace, seed: int
) -> tuple[StateLabels, Array]:
    """Labelled pairs along noisy runs of the policy, and the states in which those end.

    A run goes from each of `starts` through its row of `numbers`, the periods that `days` holds.
    """
    layout, rng = days.model, np.random.default_rng(seed)
    early = layout.integer & (layout.owners < 0)
    kept = [own for own in (layout.integer, early) if own.sum() <= _LABEL_INTEGERS]
    integer = kept[0] if kept else np.zeros_like(early)
    days = replace(days, model=replace(layout, integer=integer))
    solver, found, ends = PeriodSolver(policy.options, policy.deadline), [], starts.copy()
    for day, (run, _) in enumerate(np.ndindex(numbers.shape)):
        far = rng.uniform() < _FAR_SHARE
        one = space.far(ends[run], rng) if far else space.near(ends[run], _NOISE, rng)
        pair = np.array([one, space.near(one, _PAIRED, rng)])
        steps = policy.steps(solver, days, day, pair)
        if len(steps) < 2:
            ends[run] = space.far(ends[run], rng)
            continue
        _, costs, following, later, slopes = map(np.array, zip(*steps, strict=True))
        if integer.any():  # A fixed integer plan says nothing about a step in an integer state.
            slopes[:, space.integer] = np.nan
        weights = days.probabilities[day]
        label = pair, costs, later @ weights, following, slopes
        found.append((numbers.flat[day], far, space.spread, *label))
        if not far:
            ends[run] = space.snapped(rng.choice(following[0], p=weights), rng)
    columns = zip(*found, strict=True) if found else [()] * len(fields(StateLabels))
    return StateLabels(*map(np.array, columns)), ends


def disposable(days: Days, space: StateSpace, policy: Policy, rng: np.random.Generator) -> Array:
    """Which states can be thrown away for nothing, so that more of them never costs more.

    Their duals show it even where keeping any state is made very costly.
    """
    layout, slopes = days.model, [np.zeros(len(space.lower))]
    base, width = layout.base.copy(), (space.upper - space.lower).max()
    linear, squares = (abs(base[layout.parts[kind]]).max(initial=0) for kind in ("cost", "hessian"))
    base[layout.states[0]] += 100 * (linear + squares * width + 1)
    days = replace(days, model=replace(layout, base=base, integer=np.zeros_like(layout.integer)))
    solver = PeriodSolver(policy.options, policy.deadline)
    for corner in (space.lower, space.upper, (space.lower + space.upper) / 2) * _PROBES:
        day = int(rng.integers(len(days.rows)))
        steps = policy.steps(solver, days, day, space.far(corner, rng)[None])
        slopes += [step.slopes for step in steps]
    return np.max(slopes, axis=0) < -_NEGLIGIBLE * np.min(slopes, axis=0)


class Trajectory(NamedTuple):
    """Each period's true cost, the states from the first on, and whether the last is infeasible."""

    costs: Array
    states: Array
    stuck: bool


def simulate(policy: Policy, planned: Days, realised: Days, start: Array) -> Trajectory:
    """A decision sees the period's scenarios, and is then evaluated on what happened.

    The run ends early at the policy's deadline.
    """
    costs, states, stuck = list[float](), [start], False
    deciding, evaluating = (PeriodSolver(policy.options, policy.deadline) for _ in range(2))
    certain = np.array_equal(planned.rows, realised.rows)
    with contextlib.suppress(OutOfTime):
        for day in range(len(realised.rows)):
            steps = policy.steps(deciding, planned, day, states[-1][None])
            if steps and not certain:
                steps = policy.steps(evaluating, realised, day, states[-1][None], steps[0].x)
            if stuck := not steps:
                break
            costs.append(steps[0].cost)
            states.append(steps[0].states[0])
    return Trajectory(np.array(costs), np.array(states), stuck)
