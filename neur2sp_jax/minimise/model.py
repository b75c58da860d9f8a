"""Optimises the first stage against a network."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows
from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax._base.tolerances import ROUNDING
from neur2sp_jax.embedding.formulations.aggregated import aggregates
from neur2sp_jax.embedding.formulations.epigraph import Epigraph
from neur2sp_jax.embedding.formulations.formulation import needs_cuts, network_rows
from neur2sp_jax.embedding.formulations.rows import DEFAULT_PIECES, Formulation, RowRequest
from neur2sp_jax.embedding.surrogate.domain import Domain
from neur2sp_jax.embedding.surrogate.network import Network
from neur2sp_jax.embedding.surrogate.prediction import Predictor
from neur2sp_jax.minimise.bound_tightening import tightened
from neur2sp_jax.problem import ScenarioSet, Stage, TwoStageProblem
from neur2sp_jax.problem.feasibility_cuts import FeasibilityCuts
from neur2sp_jax.problem.hessians import cost_at, gradient_at
from neur2sp_jax.solvers import LinearModel, Result, Session, SolverOptions, Status

SURROGATE_GAP = 1e-5
COPIED_SCENARIOS = 8
"""Where an approximate optimum will do, heads that need a copy per scenario get this many."""

CUT_ROUNDS = 24
"""How often one solve may be repeated with a further cut of a tail measure."""

CUT_GAP = 1e-4
"""Where those cuts end, as a share of a total's terms. It is far below any network's own error."""

_CUTS_A_ROUND, _MOST_SOLVES = 40, 200
_BRANCHED_BITS = 20  # Branching on `x` nearly lists its values. With more, a solver chooses better.


@dataclass(frozen=True, eq=False)
class SurrogateProblem:
    """Which decision is best for these scenarios, as far as a network and its cuts can tell?

    `plain` asks for the paper's formulation of a ReLU network, with a binary for every neuron.
    Cuts are added until the relative `gap` is reached.
    """

    first: Stage
    first_cost: Array
    scenarios: ScenarioSet
    predictor: Predictor
    pieces: int = DEFAULT_PIECES
    cuts: FeasibilityCuts | None = None
    plain: bool = False
    gap: float = CUT_GAP

    @property
    def needs_cuts(self) -> bool:
        """Whether a model of it starts as a lower bound, which cuts raise."""
        return needs_cuts(self.predictor, self.pieces)

    def first_stage_cost(self, x: Array) -> Array:
        """What decisions `(..., n)` cost now."""
        return cost_at(self.first_cost, self.first.convex_hessian, x)

    def predicted(self, x: Array) -> Array:
        """The network's total cost at `x`, `(..., n)`, without the error of aggregation."""
        return self.first_stage_cost(x) + self.predictor.value(x)

    def size(self, x: Array) -> float:
        """The size of that total's two terms, which is what a difference is relative to."""
        prices = gradient_at(self.first_cost, self.first.convex_hessian, x / 2)
        return float(abs(x) @ abs(prices) + abs(self.predictor.value(x)))

    def allowed(self, decisions: Array) -> Array:
        """Which of `decisions` meet the first stage and the feasibility cuts."""
        allowed = self.first.feasible(decisions, ROUNDING)
        if self.cuts is not None:
            allowed[allowed] = self.cuts.admits(decisions[allowed], self.scenarios)
        return allowed


@dataclass(frozen=True, eq=False)
class SurrogateResult:
    """A solver's `result`, its decision `x` if any, and the `model` with the rows it gained."""

    model: "SurrogateModel"
    x: Array | None
    result: Result


@dataclass(frozen=True, eq=False)
class SurrogateModel:
    """The first stage with a network embedded. Column `output` is the predicted recourse.

    Feasibility cuts, a tail measure's cuts and the `epigraph`'s cuts join `model` only once a
    solution breaks them.
    """

    problem: SurrogateProblem
    model: LinearModel
    output: int
    error_bound: float
    epigraph: Epigraph | None = None

    @classmethod
    def of(
        cls,
        problem: SurrogateProblem,
        bounds: tuple[Array, Array],
        domain: Domain | None = None,
        near: Array | None = None,
    ) -> "SurrogateModel":
        """The model for `x` within `bounds` and `domain`. `near` is as in `formulate`."""
        first, strong = problem.first, not problem.plain
        tighten = functools.partial(tightened, first) if strong else None
        settings = problem.pieces, near, first.names, strong, tighten
        added = network_rows(RowRequest(problem.predictor, bounds, *settings), domain)
        model = with_network(first, problem.first_cost, added)
        output = first.size + (added.output if added.prediction is None else added.prediction)
        return cls(problem, model, output, added.error_bound, added.epigraph).within(*bounds)

    @property
    def first(self) -> Stage:
        """The first stage."""
        return self.problem.first

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The present bounds on `x`."""
        return self.model.lower[: self.first.size], self.model.upper[: self.first.size]

    @property
    def convex(self) -> bool:
        """Whether the network needs no binaries of its own."""
        return self.problem.predictor.network.kind == "icnn"

    def within(self, lower: Array, upper: Array) -> "SurrogateModel":
        """The same model with other bounds on `x`, which for a ReLU network must be tighter."""
        low, high = self.model.lower.copy(), self.model.upper.copy()
        low[: len(lower)], high[: len(upper)] = lower, upper
        return replace(self, model=replace(self.model, lower=low, upper=high))

    def relaxed(self) -> "SurrogateModel":
        """The LP relaxation."""
        return replace(self, model=self.model.relaxed())

    def holding(self, x: Array, held: Array | None = None) -> "SurrogateModel":
        """The LP in which the integer variables, or those `held`, are as in `x`."""
        held = self.first.integer if held is None else held
        return self.within(*(np.where(held, np.round(x), side) for side in self.bounds)).relaxed()

    def with_first_cost(self, first_cost: Array) -> "SurrogateModel":
        """The same model, steered by other first-stage costs."""
        cost = np.append(first_cost, self.model.cost[len(first_cost) :])
        return replace(self, model=replace(self.model, cost=cost))

    def without(self, x: Array) -> "SurrogateModel":
        """The same model with one binary decision cut off."""
        return replace(self, model=self.model.with_rows((1 - 2 * x)[None], lower=1 - x.sum()))

    def session(self, options: SolverOptions) -> Session:
        """A solver with the settings that suit this model."""
        if options.preset != "default":
            return Session(options)
        size, integer = self.first.size, self.first.integer.all()
        lower, upper = self.bounds
        few = integer and np.log2(np.maximum(upper - lower, 0) + 1).sum() <= _BRANCHED_BITS
        # Once `x` is integer every neuron is decided, so branch on whichever of the two is fewer.
        if few and self.model.integer[size:].sum() > size:
            return Session(replace(options, branch_first=size))
        return Session(replace(options, light=self.convex or bool(integer)))

    def perturbed(
        self, noise: float, rng: np.random.Generator, options: SolverOptions, deadline: Deadline
    ) -> Array | None:
        """A near-optimum, if any, with first-stage costs changed by about the fraction `noise`."""
        factors = np.exp(noise * rng.normal(size=self.first.size))
        steered = self.with_first_cost(factors * self.problem.first_cost)
        x = steered.solve_with_cuts(self.session(replace(options, gap=1e-3)), deadline).x
        return None if x is None else self.first.snapped(x)

    def solve_with_cuts(
        self,
        session: Session,
        deadline: Deadline = NEVER,
        rounds: int = CUT_ROUNDS,
        cutoff: float = np.inf,
    ) -> SurrogateResult:
        """Solve until no cut is broken. `x` is not rounded.

        So many `rounds` of optimality cuts are added, or fewer if the value reaches the `cutoff`.
        """
        current, problem, best, least = self, self.problem, None, np.inf
        cuts = problem.cuts
        for _ in range(_MOST_SOLVES):
            result = session.solve(current.model, deadline=deadline)
            if result.status == Status.UNBOUNDED and cuts and current is self:
                current = current._with_cuts(*cuts.rows(problem.scenarios, self.first.lower))
                continue
            if result.x is None:
                return replace(best or SurrogateResult(current, None, result), model=current)
            x = result.x[: self.first.size]
            if cuts:
                matrix, upper = cuts.violated(x, problem.scenarios, _CUTS_A_ROUND)
                if len(upper):
                    current = current._with_cuts(matrix, upper)
                    continue
            if not (rounds and (problem.needs_cuts or self.epigraph)):
                return SurrogateResult(current, x, result)
            raised, shortfall = current._raised(result.x)
            if best is None or result.objective + shortfall < least:
                best, least = SurrogateResult(current, x, result), result.objective + shortfall
            current, rounds = raised, rounds - 1
            size = abs(self.model.cost[: len(x)]) @ abs(x) + abs(result.x[self.output])
            if min(least, cutoff) - result.objective <= problem.gap * size or rounds <= 0:
                return SurrogateResult(current, best.x, result)
        return best or SurrogateResult(current, None, Result(Status.FAILED, result.solver))

    def _with_cuts(self, matrix: Sparse, upper: Array) -> "SurrogateModel":
        matrix, upper = _tightened(matrix, upper, self.first)
        return replace(self, model=self.model.with_rows(matrix, upper=upper))

    def _raised(self, solution: Array) -> tuple["SurrogateModel", float]:
        """With the rows that make it exact at a solution, and how far below that it was."""
        model, shortfall, x = self.model, 0.0, solution[: self.first.size]
        if self.epigraph:
            matrix, lower, shortfall = self.epigraph.broken(solution)
            model = model.with_rows(matrix, lower) if len(lower) else model
        if self.problem.needs_cuts:
            gradient, intercept = self.problem.predictor.cut_at(x)
            row = np.zeros((1, self.output + 1))
            row[0, : len(gradient)], row[0, -1] = -gradient, 1
            model = model.with_rows(row, lower=intercept)
            shortfall = gradient @ x + intercept - solution[self.output]
        return replace(self, model=model), float(shortfall)


def with_network(first: Stage, first_cost: Array, added: Formulation) -> LinearModel:
    """The first stage with a network's rows, whose output joins the cost."""
    cost = (np.arange(len(added.lower)) == added.output).astype(float)
    return (
        LinearModel.of_stage(first, first_cost, first.convex_hessian)
        .with_columns(cost, added.lower, added.upper, added.integer)
        .with_rows(added.matrix, added.row_lower, added.row_upper)
    )


def _tightened(matrix: Sparse, upper: Array, first: Stage) -> tuple[Sparse, Array]:
    """The same rows for integer `x`, with no binary's coefficient above what its row can miss."""
    rows, columns, data = entry_rows(matrix), matrix.indices, matrix.data
    most = data * np.where(data > 0, first.upper[columns], first.lower[columns])
    miss = (np.bincount(rows, most, len(upper)) - upper)[rows]
    switch = (first.integer & (first.lower == 0) & (first.upper == 1))[columns] & (miss > 0)
    tight = matrix.copy()
    tight.data = np.where(switch, np.sign(data) * np.minimum(abs(data), miss), data)
    return tight, upper - np.bincount(rows, np.maximum(data - tight.data, 0), len(upper))


def affordable(network: Network, scenarios: ScenarioSet, rng: np.random.Generator) -> ScenarioSet:
    """The set itself, or a few draws from it if the head needs a copy for each scenario."""
    if aggregates(network) or network.pooling == "set" or len(scenarios) <= COPIED_SCENARIOS:
        return scenarios
    return resampled(scenarios, COPIED_SCENARIOS, rng)


def resampled(scenarios: ScenarioSet, count: int, rng: np.random.Generator) -> ScenarioSet:
    """`count` draws from a set, with replacement."""
    return ScenarioSet(rng.choice(scenarios.values, count, p=scenarios.probabilities))


def perturbed_optimum(
    problem: TwoStageProblem,
    network: Network,
    scenarios: ScenarioSet,
    domain: Domain | None,
    noise: float,
    options: SolverOptions,
    rng: np.random.Generator,
) -> Array | None:
    """`SurrogateModel.perturbed` for the mean over `scenarios`, within a brief effort."""
    first, fewer = problem.first, affordable(network, scenarios, rng)
    asked = SurrogateProblem(first, problem.first_cost, fewer, Predictor.of(network, fewer))
    model = SurrogateModel.of(asked, (first.lower, first.upper), domain)
    return model.perturbed(noise, rng, replace(options, work_limit=1.0), NEVER)


def distinct(keys: Array) -> Array:
    """The place of the first row with each value, in order."""
    places: dict[bytes, int] = {}
    for place, row in enumerate(keys + 0.0):  # The sum makes -0.0 and 0.0 alike.
        places.setdefault(row.tobytes(), place)
    return np.fromiter(places.values(), int)
