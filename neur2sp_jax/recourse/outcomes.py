"""A batch of recourse problems, and its results."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax.problem import Recourse
from neur2sp_jax.solvers import SolverOptions, Status


@dataclass(frozen=True, eq=False)
class Batch:
    """Recourse problems to solve: row `i` of `decisions` with row `i` of `scenarios`.

    Pairs not solved by the `deadline` have the status `LIMIT` and no value.
    """

    recourse: Recourse
    options: SolverOptions
    decisions: Array
    scenarios: Array
    subgradients: bool = False
    solutions: bool = False
    deadline: Deadline = NEVER

    def __len__(self) -> int:
        return len(self.scenarios)

    def part(self, index: Array | slice) -> "Batch":
        """The chosen pairs."""
        return replace(self, decisions=self.decisions[index], scenarios=self.scenarios[index])

    def pieces(self, size: int) -> list["Batch"]:
        """All pairs in order, so many at a time."""
        return [self.part(slice(start, start + size)) for start in range(0, len(self), size)]


@dataclass(frozen=True, eq=False)
class Outcomes:
    """One entry for each (decision, scenario) pair, in minimising form.

    Attributes:
        values: The cost of the best recourse found, or NaN if there is none.
        bounds: The solver's proved lower bound on that cost.
        status: A `Status` number.
        slack: The total elastic slack used.
        decision_slopes, scenario_slopes: Subgradients on request, if the recourse `has_duals`.
        solutions: The recourse variables, on request.
        solvers: The solvers that took part.
        solver_calls: How many pairs needed a solver; the others equalled one already solved.
    """

    values: Array
    bounds: Array
    status: Array
    slack: Array
    decision_slopes: Array | None = None
    scenario_slopes: Array | None = None
    solutions: Array | None = None
    solvers: frozenset[str] = frozenset()
    solver_calls: int = 0

    def __len__(self) -> int:
        return len(self.values)

    @property
    def failed(self) -> Array:
        """Which pairs have no value."""
        return np.isnan(self.values)

    @property
    def limited(self) -> Array:
        """Which solves a limit stopped before they reached the requested gap."""
        return self.status == Status.LIMIT

    def arrays(self) -> dict[str, Array]:
        """The per-pair fields that are present."""
        named = ((field.name, getattr(self, field.name)) for field in fields(self))
        return {name: value for name, value in named if isinstance(value, np.ndarray)}

    def take(self, index: Array | slice) -> "Outcomes":
        """The chosen pairs."""
        chosen: dict = {name: value[index] for name, value in self.arrays().items()}
        return replace(self, **chosen)

    def replaced(self, places: Array, new: "Outcomes") -> "Outcomes":
        """These outcomes, with `new` ones in some places."""
        rows = np.arange(len(self))
        rows[places] = len(self) + np.arange(len(places))
        return join([self, new]).take(rows)

    def bettered(self, places: Array, again: "Outcomes") -> "Outcomes":
        """The better value and the better bound, for pairs that were solved `again`."""
        bounds = self.bounds.copy()
        bounds[places] = np.fmax(bounds[places], again.bounds)
        wins = np.flatnonzero(
            (again.values <= self.values[places]) | (again.status == Status.OPTIMAL)
        )
        merged = self.replaced(places[wins], again.take(wins))
        return replace(merged, bounds=np.minimum(bounds, merged.values))


def join(parts: Sequence[Outcomes]) -> Outcomes:
    """Batches end to end."""
    arrays: dict = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in parts[0].arrays()
    }
    solvers = frozenset().union(*(part.solvers for part in parts))
    return Outcomes(**arrays, solvers=solvers, solver_calls=sum(p.solver_calls for p in parts))


def solver_names(solvers: frozenset[str]) -> str | None:
    """Their names in one word, such as `highs` or `gurobi+piqp`."""
    return "+".join(sorted(solvers)) or None
