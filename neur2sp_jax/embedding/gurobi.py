"""Adds a surrogate to a user's own gurobipy model."""

from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.embedding.formulation import Formulation, formulate
from neur2sp_jax.embedding.pooling import DEFAULT_PIECES
from neur2sp_jax.embedding.surrogate import Surrogate
from neur2sp_jax.errors import InputError
from neur2sp_jax.frontends.gurobi_objects import flatten, variable_bounds
from neur2sp_jax.problem import as_scenarios


@dataclass(frozen=True, eq=False)
class SurrogateConstraints:
    """What `add_surrogate` put in a model. `output` is the predicted expected recourse, a `Var`."""

    output: Any
    _model: Any
    _surrogate: Surrogate
    _contexts: tuple[Array, Array]
    _formulation: Formulation
    _inputs: list[Any]
    _added: list[Any]

    @property
    def error_bound(self) -> float:
        """The most by which scenario pooling can move the optimised output from the network's."""
        return self._formulation.error_bound

    def get_error(self) -> float:
        """The absolute difference between `output` and the network, at the model's solution.

        More than `error_bound` means that nothing pushes an ICNN's output in the right direction.
        """
        if not self._added or self._model.SolCount == 0:
            raise InputError(
                "There is no solution with this surrogate. Call model.optimize() first."
            )
        x = np.array(self._model.getAttr("X", self._inputs))
        cost = float(self._surrogate.network.expected(x, *self._contexts))
        return float(abs(self.output.X - (-cost if self._surrogate.maximize else cost)))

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


def add_surrogate(
    model: Any,
    surrogate: Surrogate,
    x: Any,
    scenarios: Any,
    *,
    domain: bool = True,
    pieces: int = DEFAULT_PIECES,
    name: str = "recourse",
) -> SurrogateConstraints:
    """Embed the expected recourse for `scenarios` in a gurobipy `model`.

    An ICNN adds only continuous variables, and its `output` equals the network only while it is
    minimised or bounded from above (the reverse for a maximising problem). A ReLU network adds
    binaries, with constants taken from the bounds that `x` has now.

    Args:
        x: The first-stage variables, as an `MVar`, a list or a `tupledict`, in the order of
            `surrogate.names`. Variables that bear exactly those names may come in any order.
        scenarios: A `ScenarioSet`, an `(S, d)` array or a data frame.
        domain: Whether to keep `x` in the surrogate's stored domain, if it has one.
        pieces: Rows per neuron under scenario pooling. At `S` or more the model is exact.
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
    added = formulate(
        surrogate.network,
        *contexts,
        *variable_bounds(model, inputs),
        names=names,
        domain=surrogate.domain if domain else None,
        pieces=pieces,
    )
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
        output, model, surrogate, contexts, added, inputs, [variables, rows]
    )
