"""Solve a sequence of models in suitable units, and check every answer."""

import functools
import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax.problem.cones import Cones
from neur2sp_jax.solvers.backends.piqp import solve_qp
from neur2sp_jax.solvers.licence import NoLicence, solver_for
from neur2sp_jax.solvers.loaded import Loaded
from neur2sp_jax.solvers.model import LinearModel, Request, Result, SolverOptions, Status
from neur2sp_jax.solvers.numerics.big_m import BigM
from neur2sp_jax.solvers.numerics.checking import checked, require_finite_needs
from neur2sp_jax.solvers.numerics.scaling import (
    HIGH,
    LARGE,
    SMALL,
    Scaling,
    estimate_scaling,
    logarithms,
    plain_limits,
    plain_matrix,
    unscaled,
)
from neur2sp_jax.solvers.outer_approximation import solve_outer
from neur2sp_jax.solvers.retrying import retried, second_opinion
from neur2sp_jax.solvers.tangent_cuts import TangentCuts

_DRIFT = 7  # An LP keeps its units, and so its basis, until they are off by this power of two.
_DELICATE = 14  # From this leverage on, the usual integrality tolerance hides much of a row,
_RISKY, _UNSAFE = 20, 24  # and from these on, even the strictest may, or does, give false proofs.
_STAND_IN = 1e9  # In a variable's unit. A bound this large is usually a way of saying none.
_ANY_GAP = 1e6  # Ends a search at about its first solution.

_log = logging.getLogger(__name__)


class Session:
    """Keeps one solver model alive between solves.

    A model with the last one's pattern, perhaps with more rows, only updates the data. An LP then
    starts from the last basis. A MIP always starts afresh, so its result depends on its model
    alone. An array that is the same object as last time counts as unchanged, so never edit one
    in place. A session stays on one thread. A quadratic model always starts afresh. A model with
    cones starts from the tangent cuts of the earlier ones.
    """

    def __init__(self, options: SolverOptions) -> None:
        self.options = options
        self.builds = 0
        self._loaded: Loaded | None = None
        self._measured: LinearModel | None = None  # The model whose units were last looked at,
        self._added = 0  # and the rows added since.
        self._plain: tuple[Sparse | None, bool] = (None, False)
        self._tangents: TangentCuts | None = None

    def forget(self) -> None:
        """Drop the loaded model and its basis."""
        self._loaded = self._tangents = None

    def pivots(self) -> int:
        """The last LP's simplex iterations, or zero if its model is not loaded."""
        return self._loaded.backend.pivots() if self._loaded else 0

    def basis(self) -> Any:
        """The last LP's solver and basis, which takes a byte for each row and column, or `None`."""
        return self._loaded and (self._loaded.solver, self._loaded.backend.basis())

    def drop_rows(self, kept: Array) -> None:
        """Keep only these rows of the last model (a mask, or rising indices), and its basis."""
        loaded, self._loaded = self._loaded, None
        if loaded:
            mask = np.zeros(len(loaded.model.row_lower), bool)
            mask[kept] = True
            loaded.drop_rows(mask)
            self._loaded = loaded

    def solve(self, model: LinearModel, **request: Any) -> Result:
        """Solve `model`, with any of the fields of a `Request`.

        A solution has exact integers and meets the unscaled rows, and `objective` is its cost. Only
        under `lazy`, whose caller judges each solution, is the solver's answer passed on unchecked,
        with no regard for cones.
        """
        if not any(model.matrix.shape):  # A presolve has left nothing.
            return Result(Status.OPTIMAL, "", model.cost, 0.0, 0.0)
        return self._answer(model, Request(**request))

    def _answer(self, model: LinearModel, request: Request) -> Result:
        if model.cones and not request.lazy:
            result = self._solve_conic(model, model.cones, request)
        elif model.hessian is not None:
            result = self._solve_quadratic(model, request)
        else:
            result = self._solve_linear(model, request)
        if request.cutoff is not None and model.integer.any():
            return _cut_off(result, request.cutoff)
        return result

    def _solve_linear(self, model: LinearModel, request: Request) -> Result:
        lazy = request.lazy is not None
        scaling = self._measure(model, thorough=lazy) if model.integer.any() else None
        if scaling and not lazy and (result := self._without_stand_ins(model, scaling, request)):
            return result
        if scaling and scaling.leverage > _DELICATE and not lazy:
            model, scaling, request = self._without_big_ms(model, request)
        loaded = self._load(model, scaling)
        if request.basis is not None and request.basis[0] == loaded.solver:
            loaded.backend.set_basis(request.basis[1])
        result = self._solve(loaded, request)
        if result.status == Status.UNBOUNDED:  # Presolve cannot tell unbounded from infeasible.
            costless = replace(model, cost=np.zeros_like(model.cost))
            probe = self._solve(self._load(costless, scaling), Request(request.deadline))
            if probe.x is None:
                infeasible = probe.status in (Status.INFEASIBLE, Status.UNBOUNDED)
                result = Result(Status.INFEASIBLE if infeasible else probe.status, result.solver)
        return result

    def _solve_conic(self, model: LinearModel, cones: Cones, request: Request) -> Result:
        self._loaded, options = None, self.options
        if self._tangents is None or self._tangents.members != cones.members:
            branching = Session(replace(options, gap=options.gap / 2))
            self._tangents = TangentCuts(cones, options, Session(options).solve, branching.solve)
        return self._tangents.solve(model, request)

    def _solve_quadratic(self, model: LinearModel, request: Request) -> Result:
        """Only a linear solver's word is taken that there is no solution, or no least one."""
        assert request.lazy is None
        self._loaded = None
        if not model.integer.any() and model.payers is None:
            require_finite_needs(model)
            if result := solve_qp(model, self._measure(model), request.deadline):
                return result
        closer = replace(self.options, gap=self.options.gap / 2)
        linear, other = Session(closer), Session(self.options)
        return solve_outer(model, request, closer, linear.solve, other.solve)

    def _without_stand_ins(
        self, model: LinearModel, scaling: Scaling, request: Request
    ) -> Result | None:
        """A MIP's result without its huge bounds, if it has any and they turn out not to matter.

        A solver may measure a variable from such a bound, and lose the digits that count.
        """
        far = _STAND_IN * scaling.columns
        lower = np.where(model.lower <= -far, -np.inf, model.lower)
        upper = np.where(model.upper >= far, np.inf, model.upper)
        if np.array_equal(lower, model.lower) and np.array_equal(upper, model.upper):
            return None

        def inside(news: Result) -> bool:
            return news.x is None or bool(((model.lower <= news.x) & (news.x <= model.upper)).all())

        def watch(news: Result) -> None:
            if request.watch and inside(news):
                request.watch(news)

        unbounded = replace(model, lower=lower, upper=upper)
        result = self._answer(unbounded, replace(request, watch=request.watch and watch))
        decided = result.status not in (Status.UNBOUNDED, Status.FAILED)
        return result if decided and inside(result) else None

    def _without_big_ms(
        self, model: LinearModel, request: Request
    ) -> tuple[LinearModel, Scaling, Request]:
        """Shrink them to what the rows allow, and then to what a first solution's cost does."""
        model = BigM().apply(model).model
        scaling = self._measure(model)
        if scaling.leverage > _RISKY:
            hasty = Session(replace(self.options, gap=_ANY_GAP))
            plain = Request(request.deadline, start=request.start)
            first = hasty._solve(hasty._load(model, scaling), plain)
            if first.x is not None:
                model = BigM(first.objective).apply(model).model
                scaling, request = self._measure(model), replace(request, start=first.x)
        if scaling.leverage > _UNSAFE:
            _warn_of_big_m()
        return model, scaling, request

    def _solve(self, loaded: Loaded, request: Request) -> Result:
        model = loaded.model
        if loaded.scaling.leverage > _DELICATE:
            request = replace(request, strict=True)
        if request.watch:
            request = replace(request, watch=_checking(loaded, request.watch))
        self._loaded = None  # An interrupted solve may still be using its model.
        answer = loaded.solve(request)
        if request.lazy and loaded.mip:
            self._loaded = loaded
            return answer
        result = checked(model, loaded.scaling, answer, loaded.mip)
        if result is None or result.status != Status.OPTIMAL or _extreme(loaded, result):
            require_finite_needs(model)
            drifted = not loaded.mip and self._drifted(model)
            if drifted and (scaling := self._new_units(loaded, model)):
                return self._solve(self._build(model, loaded.solver, scaling), request)
        if result is None or result.status == Status.FAILED:
            result = retried(loaded, self.options, request, answer)
            if result.status == Status.FAILED:
                other = second_opinion(loaded, self.options, request)
                return result if other.status == Status.FAILED else other
        if answer.status != Status.FAILED:
            self._loaded = loaded
        return result

    def _load(self, model: LinearModel, scaling: Scaling | None) -> Loaded:
        """A MIP comes with its `scaling`. An LP keeps the loaded one while that suits it."""
        solver = solver_for(model, self.options)
        loaded, self._loaded = self._loaded, None  # An interrupted update leaves nothing stale.
        if not (loaded and loaded.solver == solver and loaded.admits(model)):
            return self._build(model, solver, scaling or self._measure(model))
        if scaling and not scaling.same_units(loaded.scaling):
            return self._build(model, solver, scaling)
        outgrown = not scaling and self._outgrown(loaded.model, model)
        if outgrown and (better := self._new_units(loaded, model)):
            return self._build(model, solver, better)
        loaded.update(model, scaling)
        return loaded

    def _build(self, model: LinearModel, solver: str, scaling: Scaling) -> Loaded:
        self.builds += 1
        try:
            return Loaded(model, solver, self.options, scaling)
        except NoLicence:  # Under `auto`, this model goes to HiGHS. Otherwise it is asked again.
            other = "highs" if self.options.solver == "auto" else solver_for(model, self.options)
            return Loaded(model, other, self.options, scaling)

    def _measure(self, model: LinearModel, thorough: bool = False) -> Scaling:
        self._measured, self._added = model, 0
        if model.matrix is not self._plain[0]:
            self._plain = (model.matrix, plain_matrix(model.matrix))
        if self._plain[1] and not thorough and plain_limits(model):
            return unscaled(*model.matrix.shape)
        return estimate_scaling(model)

    def _new_units(self, loaded: Loaded, model: LinearModel) -> Scaling | None:
        """A scaling for `model`, if the loaded one is far from it."""
        old, new = loaded.scaling, self._measure(model)
        ratios = np.append(new.columns / old.columns, new.rows[: len(old.rows)] / old.rows)
        return new if abs(np.log2(ratios)).max(initial=0) >= _DRIFT else None

    def _outgrown(self, old: LinearModel, new: LinearModel) -> bool:
        """Whether new rows or coefficients may have changed what is known of the variables."""
        if old.matrix is new.matrix or self._measured is None:
            return False
        known = self._measured.matrix
        if new.matrix.shape == old.matrix.shape:
            before, after = (abs(matrix.data).max(initial=0) for matrix in (known, new.matrix))
            return not before * 2.0**-_DRIFT <= after <= before * 2.0**_DRIFT
        self._added += new.matrix.shape[0] - old.matrix.shape[0]
        unseen = np.ones(len(new.cost), bool)
        unseen[known.indices] = False
        return self._added > known.shape[0] or unseen[new.matrix.indices[old.matrix.nnz :]].any()

    def _drifted(self, model: LinearModel) -> bool:
        """Whether the limits are far from those that the units were chosen for."""
        known = self._measured or model
        fields = ("row_lower", "row_upper", "lower", "upper")
        return any(_far(getattr(known, name), getattr(model, name)) for name in fields)


@functools.cache
def _warn_of_big_m() -> None:
    _log.warning(
        "An integer's coefficient is over 1e7 times the rest of its row, so the solver's bounds "
        "may be wrong. Lower that big-M, or give bounds to the variables that it switches."
    )


def _far(old: Array, new: Array) -> bool:
    if old is new:
        return False
    before, after = (logarithms(values).max(initial=-np.inf) for values in (old, new))
    return after > -np.inf and abs(after - before) >= _DRIFT


def _extreme(loaded: Loaded, result: Result) -> bool:
    """Whether an LP's solution is too large or too small for the units it was found in."""
    if loaded.mip or result.x is None:
        return False
    scaled = result.x if loaded.scaling.neutral else result.x / loaded.scaling.columns
    return not 4.0**SMALL <= scaled @ scaled <= 4.0 ** (LARGE + HIGH // 2)


def _checking(loaded: Loaded, watch: Callable[[Result], None]) -> Callable[[Result], None]:
    def forward(news: Result) -> None:
        if sound := checked(loaded.model, loaded.scaling, news, loaded.mip, lenient=True):
            watch(sound)

    return forward


def _cut_off(result: Result, cutoff: float) -> Result:
    """Solvers end a search that the cutoff emptied in several ways, and prove nothing above it."""
    if result.status in (Status.INFEASIBLE, Status.CUTOFF) or result.bound >= cutoff:
        return Result(Status.CUTOFF, result.solver, bound=cutoff)
    return result


def solve_model(model: LinearModel, options: SolverOptions, deadline: Deadline = NEVER) -> Result:
    """Solve one model."""
    return Session(options).solve(model, deadline=deadline)


def write_model(
    model: LinearModel, path: Path, names: tuple[str, ...], row_names: tuple[str, ...]
) -> None:
    """Write an MPS file that any solver can open."""
    from neur2sp_jax.solvers.backends.highs import HighsBackend

    HighsBackend(model, SolverOptions()).write(path, names, row_names, model.hessian)
