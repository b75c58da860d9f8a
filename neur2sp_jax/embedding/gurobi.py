"""Adds a surrogate to a user's own gurobipy model."""

from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from neur2sp_jax.arrays import Array, Sparse
from neur2sp_jax.embedding.formulation import formulate, needs_tangents
from neur2sp_jax.embedding.pooling import DEFAULT_PIECES
from neur2sp_jax.embedding.prediction import Predictor
from neur2sp_jax.embedding.rows import Formulation, extended
from neur2sp_jax.embedding.surrogate import Surrogate
from neur2sp_jax.embedding.tail import TANGENTS
from neur2sp_jax.errors import InputError
from neur2sp_jax.frontends.gurobi_objects import flatten, variable_bounds
from neur2sp_jax.problem import CVaR, ScenarioSet, as_risk, as_scenarios

_TIGHT = 1e-6  # Of the output's size: as close as a solver meets a row.


@dataclass(frozen=True, eq=False)
class SurrogateConstraints:
    """What `add_surrogate` put in a model. `output` is the predicted recourse, a `Var`."""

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
    def error_bound(self) -> float:
        """The most by which scenario pooling can move the optimised output from the network's."""
        return self._formulation.error_bound

    def get_error(self) -> float:
        """The absolute difference between `output` and the network, at the model's solution.

        More than `error_bound` means that nothing pushes an ICNN's output in the right direction.
        """
        cost = float(self._predictor.value(self._decision()))
        return float(abs(self._sign * self.output.X - cost))

    def tighten(self) -> bool:
        """Under a pooled `risk`, add the row that makes `output` exact at the model's solution.

        Returns whether one was needed. If so, optimise again.
        """
        x = self._decision()
        if not self._tangents:
            return False
        slope, intercept = self._predictor.tangent(x)
        reached = self._sign * self.output.X
        allowed = _TIGHT * (abs(slope) @ abs(x) + abs(intercept))
        if slope @ x + intercept - reached <= max(allowed, self._model.Params.FeasibilityTol):
            return False
        row, variables = np.append(-slope, self._sign)[None], [*self._inputs, self.output]
        self._added.append(self._model.addMConstr(row, variables, ">", np.array([intercept])))
        self._model.update()
        return True

    def print_stats(self, file: IO[str] | None = None) -> None:
        """Print the size of what was added."""
        added = self._formulation
        binary = int(added.integer.sum())
        print(
            f"{self._surrogate!r} over {len(self._contexts[1])} context(s)\n"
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
    def _sign(self) -> int:
        return -1 if self._surrogate.maximize else 1

    @property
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
        domain: Whether to keep `x` in the surrogate's stored domain, if it has one.
        pieces: Rows per neuron under scenario pooling. At `S` or more the model is exact.
        risk: A `CVaR` in place of the mean. Where it is pooled, see `tighten`.
        minimised: Promises that `output` is only pushed in the good direction, for which a ReLU
            network needs about half the binaries.
    """
    import gurobipy as gp

    from neur2sp_jax.solvers.gurobi import add_rows

    if not isinstance(surrogate, Surrogate):
        raise InputError("Pass a Surrogate. load_surrogate(path) reads one from a file.")
    inputs = flatten(x)
    if not all(isinstance(variable, gp.Var) for variable in inputs):
        raise InputError("x must hold gurobipy variables: an MVar, a list or a tupledict.")
    surrogate.require_width(len(inputs))
    model.update()
    names = model.getAttr("VarName", inputs)
    if set(names) == set(surrogate.names):
        by_name = dict(zip(names, inputs, strict=True))
        names, inputs = surrogate.names, [by_name[name] for name in surrogate.names]
    given = as_scenarios(scenarios, surrogate.scenario_names)
    surrogate.warn_if_outside(given)
    contexts = surrogate.network.contexts(given)
    predictor = Predictor(surrogate.network, *contexts, as_risk(risk))
    bounds, tangents = variable_bounds(model, inputs), needs_tangents(predictor, pieces)
    cuts = _feasibility_rows(surrogate, given, *bounds)
    added = formulate(
        surrogate.network,
        *contexts,
        *bounds,
        names=names,
        domain=surrogate.domain if domain else None,
        pieces=pieces,
        risk=risk,
        near=_likely_decisions(surrogate, predictor) if tangents else None,
        minimised=minimised,
    )
    if cuts is not None:
        cuts[0].resize((len(cuts[1]), added.matrix.shape[1]))
        none = np.zeros((len(cuts[1]), 0))
        added = extended(added, np.zeros(0), cuts[0], none, np.full(len(none), -np.inf), cuts[1])
    matrix = added.matrix
    if surrogate.maximize:  # The output is free, so negating its column negates the variable.
        matrix = matrix.copy()
        matrix.data[matrix.indices == len(inputs) + added.output] *= -1
    kinds = np.where(added.integer, "B", "C")
    variables = model.addMVar(len(kinds), lb=added.lower, ub=added.upper, vtype=kinds, name=name)
    columns = variables.tolist()
    rows = add_rows(model, matrix, inputs + columns, added.row_lower, added.row_upper, name)[0]
    model.update()
    output = columns[added.output]
    return SurrogateConstraints(
        output, model, surrogate, contexts, added, inputs, [variables, rows], risk, tangents
    )


def _likely_decisions(surrogate: Surrogate, predictor: Predictor) -> Array | None:
    """The pool's best members, the best last."""
    pool, first_cost = surrogate.pool, surrogate.first_cost
    if pool is None or first_cost is None or not len(pool):
        return None
    totals = pool @ first_cost + predictor.thinned(pool.mean(axis=0)).value(pool)
    return pool[np.argsort(-totals, kind="stable")[-TANGENTS:]]


def _feasibility_rows(
    surrogate: Surrogate, scenarios: ScenarioSet, lower: Array, upper: Array
) -> tuple[Sparse, Array] | None:
    """The rows `matrix @ x <= sides`, unless the bounds on `x` already make one impossible."""
    if surrogate.feasibility is None or not surrogate.feasibility.count:
        return None
    matrix, sides = surrogate.feasibility.rows(scenarios, lower)
    terms = matrix.copy()
    terms.data *= np.where(terms.data > 0, lower[terms.indices], upper[terms.indices])
    if (terms.sum(axis=1) - sides > _TIGHT * (abs(terms).sum(axis=1) + abs(sides))).any():
        raise InputError(
            "No decision within the bounds of x has a recourse in all of these scenarios, by the "
            "surrogate's feasibility cuts. Check the scenarios, or loosen the bounds."
        )
    return matrix, sides
