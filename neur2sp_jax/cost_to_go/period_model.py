"""One period's extensive form as an affine function of its data, which is quick to fill in."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows
from neur2sp_jax.problem import Stage, TwoStageProblem
from neur2sp_jax.problem.contextual.state import state_columns
from neur2sp_jax.problem.random_entries import Targets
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

    @classmethod
    def of(cls, problem: TwoStageProblem, count: int) -> "PeriodModel":
        """For `count` scenarios, in minimising form."""
        first, recourse, known = problem.first, problem.recourse, problem.known
        assert known is not None
        (height, width), inputs = recourse.matrix.shape, len(problem.scenario_names)
        size = first.size + count * (width + 1)
        signed = replace(first, cost=problem.first_cost, hessian=first.convex_hessian)
        parts = [_numbers(signed, dict(known.targets), problem.sign, (0, 0, 0))]
        for k in range(count):
            corner = first.rows + k * height, first.size + k * width, len(known.inputs) + k * inputs
            parts.append(_numbers(recourse, dict(recourse.targets), 1, corner))
        heights = Stage(np.ones(count), lower=-np.inf)
        parts.append(_numbers(heights, {}, 1, (0, size - count, 0)))
        shape = (first.rows + count * height, size)
        bases, terms, patterns, start = [], [], [], 0
        for kind in KINDS:
            rows, columns, values, sources = np.hstack([part[kind] for part in parts])
            keys, places = np.unique(rows * size + columns, return_inverse=True)
            constant = sources < 0
            bases.append(np.bincount(places[constant], values[constant], len(keys)))
            terms.append(np.stack([values, start + places, sources])[:, ~constant])
            start += len(keys)
            if kind in ("entries", "hessian"):
                cells = np.ones(len(keys)), np.divmod(keys.astype(int), size)
                patterns.append(sp.csr_array(cells, shape if kind == "entries" else (size, size)))
        values, *origins = np.hstack(terms)
        extent = start, len(known.inputs) + count * inputs
        scenarios = np.arange(count)
        return cls(
            np.concatenate(bases),
            sp.csr_array((values, tuple(np.array(origins, int))), extent),
            np.concatenate(
                [first.integer, np.tile(recourse.integer, count), np.zeros(count, bool)]
            ),
            np.concatenate([np.full(first.size, -1), scenarios.repeat(width), scenarios]),
            next_state_columns(problem, count),
            *patterns,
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
        cost, lower, upper, low, high, entries, squares = map(
            numbers.__getitem__, self.parts.values()
        )
        matrix = self._fixed_matrix
        if matrix is None:
            matrix = _with_entries(self.matrix, entries)
        hessian = None
        if len(squares):
            hessian = _with_entries(self.hessian, squares * shares[self.hessian.indices])
        return LinearModel(cost * shares, matrix, low, high, lower, upper, self.integer, hessian)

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
    def _fixed_matrix(self) -> Sparse | None:
        part = self.parts["entries"]
        return None if self.weights[part].nnz else _with_entries(self.matrix, self.base[part])


def _with_entries(pattern: Sparse, entries: Array) -> Sparse:
    return sp.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)


def _numbers(
    stage: object, targets: dict[str, Targets], sign: int, corner: tuple[int, int, int]
) -> dict[str, Array]:
    """By kind, the rows, columns, values and inputs of a stage's terms. A constant has input -1.

    `corner` is the stage's first row, column and input. `sign` applies to the targets' costs.
    """
    top, left, first_input = corner
    found: dict[str, list[Array]] = {kind: [np.zeros((4, 0))] for kind in KINDS}
    sources = {"recourse": "matrix", "technology": "technology"}
    for name in (*KINDS[:5], "recourse", "technology", "hessian"):
        own, random = getattr(stage, sources.get(name, name), None), targets.get(name)
        if own is None:
            terms = np.zeros((4, 0))
        elif sp.issparse(own):
            terms = np.stack([entry_rows(own), own.indices, own.data, np.full(own.nnz, -1)])
        else:
            places = [np.arange(len(own)), np.zeros(len(own))][:: 1 if "row" in name else -1]
            terms = np.stack([*places, own, np.full(len(own), -1)])
        if random is not None and len(random):
            replaced = np.isin(terms[0] + 1j * terms[1], random.rows + 1j * random.columns)
            scale, which = sign if name in ("cost", "hessian") else 1, entry_rows(random.weights)
            offsets = random.rows, random.columns, scale * random.offset, np.full(len(random), -1)
            slopes = scale * random.weights.data, first_input + random.weights.indices
            varying = random.rows[which], random.columns[which], *slopes
            terms = np.hstack([terms[:, ~replaced], offsets, varying])
        terms[0] += left if name == "hessian" else top if name in sources or "row" in name else 0
        terms[1] += 0 if name == "technology" or "row" in name else left
        found["entries" if name in sources else name].append(terms)
    return {kind: np.hstack(terms) for kind, terms in found.items()}
