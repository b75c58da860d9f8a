"""One period's extensive form as an affine function of its data, which is quick to fill in."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows
from neur2sp_jax.problem import Recourse, Stage, TwoStageProblem
from neur2sp_jax.problem.cones import Cones
from neur2sp_jax.problem.contextual.state import state_columns
from neur2sp_jax.problem.random_entries import index_entries
from neur2sp_jax.problem.recourse import make_recourse
from neur2sp_jax.problem.stack import refilled
from neur2sp_jax.solvers import LinearModel, Result

KINDS = ("cost", "lower", "upper", "row_lower", "row_upper", "entries", "hessian")


def next_state_columns(problem: TwoStageProblem, count: int) -> Array:
    """Where each of `count` scenarios has its next state in an extensive form, `(count, d)`."""
    first, second = problem.first, problem.second
    columns = state_columns(problem.state, (*first.names, *second.names))
    return columns + np.outer(np.arange(count) * second.size, columns >= first.size)


@dataclass(frozen=True, eq=False)
class PeriodModel:
    """The model over `[x, y_1, ..., y_S, heights]` has the numbers `base + weights @ inputs`.

    The inputs are those of the first stage, and then each scenario's values. The numbers are laid
    out in the order of `KINDS`, and the heights stand for each scenario's cost-to-go.

    Attributes:
        owners: The scenario of each column, or -1 for the first stage.
        states: The columns of each scenario's next state.
        matrix, hessian: The patterns that the numbers fill.
    """

    base: Array
    weights: Sparse
    integer: Array
    owners: Array
    states: Array
    matrix: Sparse
    hessian: Sparse
    cones: Cones | None

    @classmethod
    def of(cls, problem: TwoStageProblem, count: int) -> "PeriodModel":
        """For `count` scenarios, in minimising form."""
        first, known, heights = problem.first, problem.known, Stage(np.ones(count), lower=-np.inf)
        assert known is not None
        unlinked, fixed = sp.csr_array((first.rows, first.size)), index_entries((), first, first)[1]
        early = make_recourse(first, first, unlinked, known.targets, problem.sign, 0)
        late = make_recourse(first, heights, unlinked[:0], fixed, 1, 0)
        stages, scenarios = [early, *[problem.recourse] * count, late], np.arange(count)
        inner = sp.block_diag([stage.matrix for stage in stages], "coo")
        linking = sp.vstack([stage.technology for stage in stages]).tocoo()
        places = np.hstack([inner.coords, linking.coords])  # `order` sorts these by row.
        order = sp.csr_array((np.arange(places.shape[1]), tuple(places)), inner.shape)
        base, weights = _affine(stages, "recourse", "technology")
        entries = base[order.data], weights[order.data]
        parts = _affine(stages, *KINDS[:5]), entries, _affine(stages, "hessian")
        return cls(
            np.concatenate([base for base, _ in parts]),
            sp.vstack([weights for _, weights in parts], "csr"),
            np.concatenate([stage.integer for stage in stages]),
            np.r_[np.full(first.size, -1), scenarios.repeat(problem.second.size), scenarios],
            next_state_columns(problem, count),
            order,
            sp.block_diag([_numbers(stage, "hessian") for stage in stages], "csr"),
            first.cones,
        )

    @cached_property
    def parts(self) -> dict[str, slice]:
        """Where the numbers of each kind are."""
        rows, columns = self.matrix.shape
        ends = np.cumsum([0, *[columns] * 3, rows, rows, self.matrix.nnz, self.hessian.nnz])
        return {kind: slice(ends[k], ends[k + 1]) for k, kind in enumerate(KINDS)}

    @property
    def heights(self) -> Array:
        """The columns of each scenario's cost-to-go."""
        return np.arange(-len(self.states), 0) + len(self.owners)

    def filled(self, inputs: Array, probabilities: Array) -> LinearModel:
        """The model for these inputs."""
        numbers, shares = self.base + self.weights @ inputs, self._shares(probabilities)
        cost, lower, upper, low, high, entries, squares = (numbers[p] for p in self.parts.values())
        matrix = refilled(self.matrix, entries) if self._fixed is None else self._fixed
        hessian = None
        if len(squares):
            hessian = refilled(self.hessian, squares * shares[self.hessian.indices])
        limits = low, high, lower, upper
        return LinearModel(cost * shares, matrix, *limits, self.integer, hessian, cones=self.cones)

    def derivatives(self, model: LinearModel, probabilities: Array, result: Result) -> Array:
        """Of the optimal value in each of the model's numbers, by the envelope theorem."""
        x, shares, squares = result.x, self._shares(probabilities), self.hessian
        assert x is not None and result.row_duals is not None and result.column_duals is not None
        duals, reduced = result.row_duals[: len(model.row_lower)], result.column_duals
        at_lower, at_upper = (~self.integer | (x == end) for end in (model.lower, model.upper))
        return np.concatenate(
            [
                *(x * shares, reduced.clip(min=0) * at_lower, reduced.clip(max=0) * at_upper),
                *(duals.clip(min=0), duals.clip(max=0)),
                -duals[entry_rows(self.matrix)] * x[self.matrix.indices],
                (x * shares)[squares.indices] * x[entry_rows(squares)] / 2,
            ]
        )

    def _shares(self, probabilities: Array) -> Array:
        return np.append(probabilities, 1.0)[self.owners]

    @cached_property
    def _fixed(self) -> Sparse | None:
        """The matrix, if no input changes it."""
        part = self.parts["entries"]
        return None if self.weights[part].nnz else refilled(self.matrix, self.base[part])


def _numbers(stage: Recourse, kind: str) -> Any:
    """The vector or the matrix in which targets of this kind lie."""
    own = getattr(stage, "matrix" if kind == "recourse" else kind)
    return sp.csr_array((len(stage.cost),) * 2) if own is None else own


def _affine(stages: list[Recourse], *kinds: str) -> tuple[Array, Sparse]:
    """All stages' numbers of these kinds as `base + weights @ inputs`, one kind after another."""
    bases, blocks = [], {kind: list[Sparse]() for kind in kinds}
    for kind, stage in itertools.product(kinds, stages):
        own = _numbers(stage, kind)
        base = np.array(own.data if sp.issparse(own) else own, float)
        weights = sp.csr_array((len(base), stage.targets["cost"].weights.shape[1]))
        if random := stage.targets.get(kind):
            base[places := stage.positions[kind]] = random.offset
            weights = sp.eye_array(len(base), format="csc")[:, places] @ random.weights
        bases.append(base)
        blocks[kind].append(weights)
    return np.concatenate(bases), sp.vstack([sp.block_diag(own) for own in blocks.values()], "csr")
