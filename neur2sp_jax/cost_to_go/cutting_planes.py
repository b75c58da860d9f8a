"""Solves one period with its cost-to-go, which enters by tangent cuts (Kelley, 1960).

A few cuts a scenario do what the network's own rows would, in a small share of the time.
"""

import copy
import functools
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows
from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax.embedding.surrogate.network import Network
from neur2sp_jax.solvers import LinearModel, Result, Session, SolverOptions, Status
from neur2sp_jax.solvers.model import Request

_MOST_SOLVES, _MOST_INTEGERS, _MOST_MIPS = 150, 24, 8
_BRANCH_EARLY = 30  # A fractional node is split once its cuts are within so many tolerances.
_FRACTIONAL = 1e-6


@dataclass(frozen=True, eq=False)
class CostToGo:
    """A network in `S` scenarios: `relu(s @ kinks + offsets) @ weights + s @ linear + levels`."""

    kinks: Array
    offsets: Array
    weights: Array
    linear: Array
    levels: Array

    @classmethod
    def of(cls, network: Network | None, rows: Array, states: int) -> "CostToGo":
        """For scenarios `rows` in the user's values. Without a network, the future is free."""
        if network is None:
            none = np.zeros((len(rows), 0))
            return cls(np.zeros((states, 0)), none, np.zeros(0), np.zeros(states), none.sum(axis=1))
        contexts, (hidden, output) = network.encoder.encode_each(rows), network.layers
        offsets, levels = (contexts @ layer.context + layer.bias for layer in (hidden, output))
        return cls(
            hidden.decision, offsets, output.hidden[:, 0], output.decision[:, 0], levels[:, 0]
        )

    def __call__(self, states: Array) -> tuple[Array, Array]:
        """The values `(S,)` and subgradients `(S, d)` at each scenario's state."""
        inputs = states @ self.kinks + self.offsets
        active = (inputs > 0) * self.weights
        values = (inputs * active).sum(axis=-1) + states @ self.linear + self.levels
        return values, active @ self.kinks.T + self.linear


@dataclass(frozen=True, eq=False)
class Epigraphs:
    """The columns `heights`, `(S,)`, must be at least `cost` at the columns `states`, `(S, d)`.

    They may lie `tolerance` below it. The first cuts are made at the state `guess`.
    """

    cost: CostToGo
    heights: Array
    states: Array
    guess: Array
    tolerance: float

    def cuts(self, x: Array | None, width: int) -> tuple[Sparse | None, Array, float]:
        """The rows `matrix @ v >= lower` that `x` violates, and its largest violation."""
        points = np.broadcast_to(self.guess, self.states.shape) if x is None else x[self.states]
        values, slopes = self.cost(points)
        short = np.full(len(values), np.inf) if x is None else values - x[self.heights]
        cut = np.flatnonzero(short > self.tolerance + 1e-9 * abs(values))
        if not len(cut):
            return None, values, 0.0
        entries = np.ones((len(cut), 1 + points.shape[1]))
        entries[:, :-1] = -slopes[cut]
        matrix = copy.copy(_blank(*entries.shape, width))
        matrix.data, matrix.indices = entries.ravel(), self._columns[cut].ravel()
        return matrix, (values - (slopes * points).sum(axis=1))[cut], float(short.max())

    @functools.cached_property
    def _columns(self) -> Array:
        return np.column_stack([self.states, self.heights]).astype(np.int32)


@functools.lru_cache(1024)
def _blank(rows: int, entries: int, width: int) -> Sparse:
    """So many entries in each row. Making a matrix anew takes a third as long as a solve."""
    starts = np.arange(rows + 1, dtype=np.int32) * entries
    return sp.csr_array(
        (np.zeros(starts[-1]), np.zeros(starts[-1], np.int32), starts), (rows, width)
    )


class PeriodSolver:
    """Solves models of one pattern, and keeps the basis, and any cuts that still hold.

    A linear model with few integers gets a branch and bound on HiGHS's simplex method, since
    starting a MIP solver would take longer than all of that. Any other goes to a `Session`, as
    does one for which this gives no solution.
    """

    def __init__(self, options: SolverOptions, deadline: Deadline = NEVER) -> None:
        self._options, self._deadline = options, deadline
        self._loaded: LinearModel | None = None
        self._epigraphs: Epigraphs | None = None
        self._rows = 0

    def solve(self, model: LinearModel, epigraphs: Epigraphs) -> Result:
        """The solution, with duals unless a MIP solver found it. Those of cuts come last."""
        simple = model.hessian is None and model.integer.sum() <= _MOST_INTEGERS
        if simple and model.cones is None and self._options.solver != "gurobi":
            self._load(model, epigraphs)
            if found := self._branch_and_cut(model, epigraphs):
                return found
            self._loaded = None
        session, result = Session(self._options), Result(Status.FAILED, "")
        matrix, lower, _ = epigraphs.cuts(None, len(model.cost))
        for relaxed in (True, False)[: 1 + int(model.integer.any())]:
            for _ in range(_MOST_SOLVES if relaxed else _MOST_MIPS):
                model = model if matrix is None else model.with_rows(matrix, lower)
                current = model.relaxed() if relaxed else model
                result = session.solve(current, duals=relaxed, deadline=self._deadline)
                if result.x is None:
                    return result
                matrix, lower, _ = epigraphs.cuts(result.x, len(model.cost))
                if matrix is None:
                    break
        return result

    def _load(self, model: LinearModel, epigraphs: Epigraphs) -> None:
        from neur2sp_jax.solvers.backends.highs import HighsBackend

        old, self._loaded, count = self._loaded, model, len(model.row_lower)
        if old is None:
            self._backend = HighsBackend(model.relaxed(), self._options)
        else:
            backend, columns = self._backend, np.arange(len(model.cost))
            if epigraphs is not self._epigraphs:
                backend.drop_rows(np.arange(self._rows) < count)
            backend.set_cost(np.flatnonzero(old.cost != model.cost), model.cost)
            backend.set_bounds(columns, model.lower, model.upper)
            backend.set_rhs(np.arange(count), model.row_lower, model.row_upper)
            if old.matrix is not model.matrix:
                matrix, changed = model.matrix, old.matrix.data != model.matrix.data
                places = entry_rows(matrix)[changed], matrix.indices[changed]
                backend.set_entries(*places, matrix.data[changed])
        if old is None or epigraphs is not self._epigraphs:
            self._rows, self._epigraphs = count, epigraphs
            self._cut(epigraphs, None, len(model.cost))

    def _cut(self, epigraphs: Epigraphs, x: Array | None, width: int) -> float:
        matrix, lower, violation = epigraphs.cuts(x, width)
        if matrix is not None:
            self._backend.append_rows(matrix, lower, np.full(len(lower), np.inf))
            self._rows += len(lower)
        return violation

    def _branch_and_cut(self, model: LinearModel, epigraphs: Epigraphs) -> Result | None:
        integers, width = np.flatnonzero(model.integer), len(model.cost)
        request, best, ceiling = Request(self._deadline, duals=True), None, np.inf
        nodes = [(-np.inf, model.lower, model.upper)]
        for _ in range(_MOST_SOLVES):
            if not (nodes := [node for node in nodes if node[0] < ceiling]):
                return best
            _, lower, upper = nodes.pop()
            if len(integers):
                self._backend.set_bounds(integers, lower, upper)
            result = self._backend.solve(request)
            if result.status == Status.INFEASIBLE or result.objective >= ceiling:
                continue
            if result.x is None:
                return None
            violation, x = self._cut(epigraphs, result.x, width), result.x
            distances = abs(x[integers] - x[integers].round())
            fractional = distances.max(initial=0) > _FRACTIONAL
            if fractional and violation <= _BRANCH_EARLY * epigraphs.tolerance:
                split = np.arange(width) == integers[distances.argmax()]
                down = (result.objective, lower, np.where(split, np.floor(x), upper))
                up = (result.objective, np.where(split, np.ceil(x), lower), upper)
                nodes += [up, down] if x[split] % 1 < 0.5 else [down, up]
            elif violation:
                nodes.append((result.objective, lower, upper))
            else:
                best = replace(result, x=np.where(model.integer, x.round(), x))
                ceiling = result.objective - epigraphs.tolerance
        return None
