"""Adds a surrogate to a user's own gurobipy model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import IO, Any

import numpy as np

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.embedding.builder import formulate
from neur2sp_jax.embedding.formulations.cvar import INITIAL_CUTS
from neur2sp_jax.embedding.formulations.formulation import held_by_cuts, needs_cuts
from neur2sp_jax.embedding.formulations.rows import DEFAULT_PIECES, Formulation, with_rows
from neur2sp_jax.embedding.formulations.trust_region import ranked, usual_domain
from neur2sp_jax.embedding.surrogate.domain import TrustRegion
from neur2sp_jax.embedding.surrogate.file import Surrogate
from neur2sp_jax.embedding.surrogate.prediction import Predictor
from neur2sp_jax.problem import CVaR, as_risk

_TIGHT = 1e-6  # Of the output's size: as close as a solver meets a row.


@dataclass(frozen=True, eq=False)
class SurrogateConstraints:
    """What `add_surrogate` put in a model. `output`, a `Var`, is the predicted recourse."""

    output: Any
    _model: Any
    _surrogate: Surrogate
    _contexts: tuple[Array, Array]
    _formulation: Formulation
    _inputs: list[Any]
    _added: list[Any]
    _risk: CVaR | None = None
    _tangents: bool = False

    @property
    def formulation(self) -> Formulation:
        """The rows that were added, with their `name` and whether they are `exact`."""
        return self._formulation

    @property
    def error_bound(self) -> float:
        """The most by which aggregating the scenarios can move `output` from the network."""
        return self._formulation.error_bound

    def get_error(self) -> float:
        """The absolute difference between `output` and the network, at the model's solution.

        A trust region's penalty is no error, and is left out.
        More than `error_bound` means that nothing pushes an ICNN's output in the right direction.
        """
        cost = float(self._predictor.value(self._decision()))
        variable, sign = self._prediction
        return float(abs(sign * variable.X - cost))

    def tighten(self) -> bool:
        """Add the cuts that make maxout units and a CVaR exact at the current solution.

        Returns whether any was needed. If so, optimise again.
        """
        x, epigraph, before = self._decision(), self._formulation.epigraph, len(self._added)
        columns = self._inputs + self._added[0].tolist()
        solution = np.array(self._model.getAttr("X", columns))
        tolerance = self._model.Params.FeasibilityTol
        if epigraph is not None:
            matrix, lower, _ = epigraph.broken(solution)
            needed = lower - matrix @ solution[: matrix.shape[1]] > tolerance
            if needed.any():
                rows = matrix[needed], columns[: matrix.shape[1]], ">", lower[needed]
                self._added.append(self._model.addMConstr(*rows))
        if self._tangents:
            gradient, intercept = self._predictor.cut_at(x)
            allowed = _TIGHT * (abs(gradient) @ abs(x) + abs(intercept))
            variable, sign = self._prediction
            short = gradient @ x + intercept - sign * variable.X
            if short > max(allowed, tolerance):
                row, variables = np.append(-gradient, sign)[None], [*self._inputs, variable]
                self._added.append(self._model.addMConstr(row, variables, ">", [intercept]))
        self._model.update()
        return len(self._added) > before

    def print_stats(self, file: IO[str] | None = None) -> None:
        """Print the size of what was added."""
        added = self._formulation
        binary = int(added.integer.sum())
        print(
            f"{self._surrogate!r} over {len(self._predictor.weights)} context(s), as {added.name}\n"
            f"  {len(added.integer) - binary} continuous variables, {binary} binary variables\n"
            f"  {len(added.row_lower)} rows, {added.matrix.nnz} nonzeros\n"
            f"  pooling error at most {self.error_bound:.6g}",
            file=file,
        )

    def remove(self) -> None:
        """Take every added variable and constraint out of the model."""
        while self._added:
            self._model.remove(self._added.pop())
        self._model.update()

    @property
    def _prediction(self) -> tuple[Any, int]:
        """The variable that holds the network's own value, and the sign that makes it a cost."""
        place, sign = self._formulation.prediction, -1 if self._surrogate.maximize else 1
        return (self.output, sign) if place is None else (self._added[0][place].item(), 1)

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self._surrogate.network, *self._contexts, as_risk(self._risk))

    def _decision(self) -> Array:
        if not self._added or self._model.SolCount == 0:
            raise InputError(
                "There is no solution with this surrogate. Call model.optimize() first."
            )
        return np.array(self._model.getAttr("X", self._inputs))


def add_surrogate(
    model: Any,
    surrogate: Surrogate,
    x: Any,
    scenarios: Any,
    *,
    domain: bool = True,
    pieces: int = DEFAULT_PIECES,
    name: str = "recourse",
    risk: CVaR | None = None,
    minimised: bool = False,
    formulation: str | None = None,
    refine: bool = True,
) -> SurrogateConstraints:
    """Embed the expected recourse for `scenarios` in a gurobipy `model`.

    An ICNN adds only continuous variables, and its `output` equals the network only while it is
    minimised or bounded from above (the reverse for a maximising problem). A ReLU network adds
    binaries, with constants taken from the bounds that `x` has now. The surrogate's
    feasibility cuts for these scenarios are added too.

    Args:
        x: The first-stage variables, as an `MVar`, a list or a `tupledict`, in the order of
            `surrogate.names`. Variables that bear exactly those names may come in any order.
        scenarios: A `ScenarioSet`, an `(S, d)` array or a data frame.
        domain: Whether to keep `x` in the surrogate's stored domain, if it has one. A trust
            region does that by a penalty, which `output` includes.
        pieces: About how many linear pieces each neuron keeps when the scenarios are aggregated.
            At `S` or more the model is exact.
        risk: A `CVaR` in place of the mean. On a large set it needs `tighten` to be exact.
        minimised: Promises that `output` is only pushed in the good direction, for which a ReLU
            network needs about half the binaries.
        formulation, refine: As in `formulate`.
    """
    import gurobipy as gp

    from neur2sp_jax.embedding.gurobi_variables import flatten, own_stage, variable_bounds

    if not isinstance(surrogate, Surrogate):
        raise InputError("Pass a Surrogate. load_surrogate(path) reads one from a file.")
    inputs = flatten(x)
    if not all(isinstance(variable, gp.Var) for variable in inputs):
        raise InputError("`x` must hold gurobipy variables: an MVar, a list or a tupledict.")
    surrogate.require_width(len(inputs))
    model.update()
    names = model.getAttr("VarName", inputs)
    if set(names) == set(surrogate.names):
        by_name = dict(zip(names, inputs, strict=True))
        names, inputs = surrogate.names, [by_name[name] for name in surrogate.names]
    given = surrogate.scenario_set(scenarios)
    surrogate.warn_if_outside(given)
    predictor = Predictor.of(surrogate.network, given, as_risk(risk))
    bounds = variable_bounds(model, inputs)
    by_cuts = formulation == "cvar_cuts" if formulation else needs_cuts(predictor, pieces)
    cuts = _feasibility_rows(surrogate, given, *bounds)
    within, near, stage = None, None, None
    if domain and surrogate.pool is not None:
        stage = own_stage(model, inputs, bounds)
        within = usual_domain(surrogate, predictor, stage, surrogate.first_cost)
    elif domain:
        within = surrogate.domain
    if not isinstance(within, TrustRegion) and (by_cuts or surrogate.network.maxout):
        near = _likely_decisions(surrogate, predictor)
    if isinstance(within, TrustRegion) and stage and stage.cost.any():
        within = replace(within, first_cost=stage.cost)
    added = formulate(
        surrogate.network,
        predictor.contexts,
        predictor.weights,
        *bounds,
        names=names,
        domain=within,
        pieces=pieces,
        risk=risk,
        near=near,
        minimised=minimised,
        stage=stage
        if stage and stage.rows and held_by_cuts(predictor, pieces, formulation)
        else None,
        formulation=formulation,
        refine=refine,
    )
    added = added if cuts is None else with_rows(added, *cuts)
    matrix = added.matrix
    if surrogate.maximize:  # The output is free, so negating its column negates the variable.
        matrix = matrix.copy()
        matrix.data[matrix.indices == len(inputs) + added.output] *= -1
    kinds = np.where(added.integer, "B", "C")
    variables = model.addMVar(len(kinds), lb=added.lower, ub=added.upper, vtype=kinds, name=name)
    columns = variables.tolist()
    above = np.isfinite(added.row_lower)  # No row has two different limits.
    senses = np.where(added.row_lower == added.row_upper, "=", np.where(above, ">", "<"))
    rhs = np.where(above, added.row_lower, added.row_upper)
    rows = model.addMConstr(matrix, inputs + columns, senses, rhs, name=name)
    model.update()
    output, contexts = columns[added.output], (predictor.contexts, predictor.weights)
    return SurrogateConstraints(
        output, model, surrogate, contexts, added, inputs, [variables, rows], risk, by_cuts
    )


def _likely_decisions(surrogate: Surrogate, predictor: Predictor) -> Array | None:
    """The pool's best members, the best last."""
    pool, first_cost = surrogate.pool, surrogate.first_cost
    if pool is None or first_cost is None or not len(pool):
        return None
    return ranked(predictor, first_cost, pool)[:INITIAL_CUTS][::-1]


def _feasibility_rows(
    surrogate: Surrogate, scenarios: Any, lower: Array, upper: Array
) -> tuple[Sparse, Array] | None:
    """The rows `matrix @ x <= rhs`, unless the bounds on `x` already make one impossible."""
    if surrogate.feasibility is None or not surrogate.feasibility.count:
        return None
    matrix, rhs = surrogate.feasibility.rows(scenarios, lower)
    terms = matrix.copy()
    terms.data *= np.where(terms.data > 0, lower[terms.indices], upper[terms.indices])
    if (terms.sum(axis=1) - rhs > _TIGHT * (abs(terms).sum(axis=1) + abs(rhs))).any():
        raise InputError(
            "No decision within the bounds of `x` has a recourse in all of these scenarios, by "
            "the surrogate's feasibility cuts. Check the scenarios, or loosen the bounds."
        )
    return matrix, rhs
