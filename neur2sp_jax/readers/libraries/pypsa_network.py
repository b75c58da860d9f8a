"""A two-stage problem from a stochastic PyPSA network, and a solution written back to one."""

import logging
import re
import warnings
import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.problem import NEUTRAL, CVaR, TwoStageProblem
from neur2sp_jax.problem.scenarios.sets import normalised
from neur2sp_jax.readers.libraries.linopy_model import sliced_problem
from neur2sp_jax.readers.libraries.linopy_objects import by_label, label_count
from neur2sp_jax.readers.libraries.linopy_slices import Slices, slice_model
from neur2sp_jax.solvers import LinearModel

_CVAR_VARIABLES = ("CVaR", "CVaR-a", "CVaR-theta")
_CONSTANT = "objective_constant"
_built: weakref.WeakSet[Any] = weakref.WeakSet()
_log = logging.getLogger(__name__)


def from_pypsa(
    network: Any, *, extra_functionality: Callable[..., Any] | None = None, **options: Any
) -> TwoStageProblem:
    """The problem that `network.optimize()` solves. Extendable capacities are the first stage.

    The network's scenarios, with their weights, are the distribution and the default set, and its
    risk preference is the problem's `risk`. The network's model is built anew, unless you have
    created one and not yet solved it.

    Args:
        extra_functionality: As for `network.optimize`.
        options: For `network.optimize.create_model`, such as `snapshots`.
    """
    _check(network)
    model = _model(network)
    if model is None or options or model in _built or model.status != "initialized":
        _create_model(network, options)
    else:
        _log.info("Reading the model that the network already has.")
    if extra_functionality:
        timed = (v for _, v in network.model.variables.items() if "snapshot" in v.dims)
        extra_functionality(network, next(timed).indexes["snapshot"])
    return read_network(network)[0]


def read_network(network: Any) -> tuple[TwoStageProblem, Slices]:
    """The problem in the network's model, and where its parts lie in that model."""
    _check(network)
    model = _model(network) or _create_model(network, {})
    flat, risk, skip = by_label(model), NEUTRAL, [_CONSTANT]
    if "CVaR-def" in model.constraints:
        risk = CVaR(network.risk_preference["alpha"], network.risk_preference["omega"])
        skip += [*_CVAR_VARIABLES, "CVaR-def", *(f"CVaR-excess-{s}" for s in network.scenarios)]
    slices = slice_model(model, flat.matrix, "scenario", skip)
    given = network.scenario_weightings["weight"].loc[slices.scenarios].to_numpy(float)
    weights = normalised(given, "The scenarios' weights")
    if risk != NEUTRAL:
        flat = replace(flat, cost=_neutral_costs(model, flat, slices, given, risk))
    paid = model.variables[_CONSTANT].labels.values.ravel() if _CONSTANT in model.variables else []
    name = re.sub(r"\W+", "_", network.name).strip("_").lower()
    problem = sliced_problem(flat, slices, weights, model.objective.sense == "max", name or "pypsa")
    constant = float(flat.cost[paid] @ flat.lower[paid])
    return replace(problem, constant=constant, risk=risk), slices


def write_network(
    network: Any, values: tuple[Array, Array], duals: tuple[Array, Array], objective: float
) -> None:
    """Fill in the network as a solver's result would. Both pairs are labels and their numbers."""
    model = network.model
    model.status, model.termination_condition = "ok", "optimal"
    model.objective.set_value(objective)
    for families, key, (labels, numbers) in (
        (model.variables, "solution", values),
        (model.constraints, "dual", duals),
    ):
        table = np.full(label_count(families), np.nan)
        table[labels] = numbers
        table[-1] = np.nan
        for _, family in families.items():
            setattr(family, key, family.labels.copy(data=table[family.labels.values]))
    network.optimize.assign_solution()
    network.optimize.assign_duals()
    network.optimize.post_processing()
    if np.isnan(duals[1]).all():  # PyPSA has filled in zeros, which would pass for prices.
        network.buses_t.marginal_price.loc[:] = np.nan


def _check(network: Any) -> None:
    if not hasattr(network, "has_scenarios"):
        raise InputError(
            f"network must be a Network of PyPSA 1.0 or later, not {type(network).__name__}. Load "
            "a file with pypsa.Network(path)."
        )
    if not network.has_scenarios:
        raise InputError("The network has no scenarios. Give it some with network.set_scenarios.")


def _model(network: Any) -> Any:
    return network._model  # The public property logs a warning if there is none.


def _create_model(network: Any, options: dict[str, Any]) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*include_objective_constant", FutureWarning)
            model = network.optimize.create_model(**options)
    except (ValueError, TypeError, KeyError, NotImplementedError) as error:
        raise InputError(f"PyPSA could not build the network's model: {error}") from error
    if not any("scenario" not in variable.dims for _, variable in model.variables.items()):
        raise InputError(
            "The network has no capacity to choose before the scenario is known. Make one "
            "extendable, as with p_nom_extendable=True."
        )
    _built.add(model)
    return model


def _neutral_costs(
    model: Any, flat: LinearModel, slices: Slices, weights: Array, risk: CVaR
) -> Array:
    """The costs without CVaR. PyPSA's row for each scenario's excess holds its running costs."""
    own = np.concatenate([model.variables[name].labels.values.ravel() for name in _CVAR_VARIABLES])
    rows = [model.constraints[f"CVaR-excess-{s}"].labels.item() for s in slices.scenarios]
    running = -(weights @ flat.matrix[rows])
    running[own] = 0.0
    cost = flat.cost + risk.weight * running
    late = np.delete(slices.columns.labels, slices.first, axis=1)
    elsewhere = flat.matrix[slices.rows.labels.ravel()][:, own].nnz
    early = running[slices.columns.labels[0, slices.first]].any()
    if (
        elsewhere
        or early
        or flat.hessian is not None
        or not np.allclose(cost[late], running[late], 1e-9, 0)
    ):
        raise InputError(
            "The model uses PyPSA's CVaR variables in a constraint of its own, or has costs that "
            "vary with the scenario outside CVaR. Remove those, or the risk preference."
        )
    return cost
