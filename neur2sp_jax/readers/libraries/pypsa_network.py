"""A two-stage problem from a stochastic PyPSA network, and a solution written back to one."""

import hashlib
import logging
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.problem import NEUTRAL, CVaR, ScenarioSet, TwoStageProblem
from neur2sp_jax.problem.scenarios.sets import normalised
from neur2sp_jax.readers.libraries.linopy_model import sliced_problem
from neur2sp_jax.readers.libraries.linopy_objects import by_label, label_count
from neur2sp_jax.readers.libraries.linopy_slices import Slices, slice_model
from neur2sp_jax.solvers import LinearModel

_CVAR_VARIABLES = ("CVaR", "CVaR-a", "CVaR-theta")
_CONSTANT = "objective_constant"
_INPUTS, _BUILT = "neur2sp_inputs", "neur2sp_built"
"""Marks on a model, which a copy of its network keeps: a digest of the network when the model was
last read, and the model's size if it was built here."""

_arguments: WeakKeyDictionary[ScenarioSet, dict[str, Any] | None] = WeakKeyDictionary()
"""What `from_pypsa` built each problem with, by its scenarios. `None` for the user's own model."""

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
        options: For `network.optimize.create_model`, such as `snapshots`. They do not go with a
            model that you have created.
    """
    _check(network, options)
    own = _is_users(network._model)
    arguments = options | {"extra_functionality": extra_functionality}
    (_use_own_model if own else _create_model)(network, **arguments)
    problem = _read(network)[0]
    _arguments[problem.distribution.support()] = None if own else arguments
    return problem


def read_again(
    network: Any, solved: TwoStageProblem | None, arguments: dict[str, Any]
) -> tuple[TwoStageProblem, Slices]:
    """The network as it is now, modelled as for the problem `solved`, but for any `arguments`."""
    _check(network, arguments)
    model, table = network._model, solved and getattr(solved.distribution, "scenarios", None)
    earlier = _arguments.get(table) if table else None
    if _is_users(model):
        _use_own_model(network, **arguments)
    elif arguments or earlier:
        _create_model(network, **(earlier or {}) | arguments)
    elif model is None or model.parameters.attrs.get(_INPUTS) != _inputs_digest(network):
        # The model was the user's own, or the solution has been through a file.
        rows = {name.partition("[")[0] for name in (solved.second.row_names if solved else ())}
        unsure = (table and table in _arguments) or len(network.investment_periods)
        if unsure or rows - set(_create_model(network).constraints):
            raise InputError(
                "The network does not have the model that the solution was found for, or has "
                "changed since. Give to_pypsa that model's `extra_functionality` and options, such "
                "as `multi_investment_periods=True`, or create it again."
            )
    return _read(network)


def _read(network: Any) -> tuple[TwoStageProblem, Slices]:
    """The problem in the network's model, and where its parts lie in that model."""
    model = network.model
    model.parameters.attrs[_INPUTS] = _inputs_digest(network)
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
    problem = sliced_problem(model, flat, slices, weights, name or "pypsa")
    constant = float(flat.cost[paid] @ flat.lower[paid])
    return replace(problem, constant=constant, risk=risk), slices


def write_network(
    network: Any, values: tuple[Array, Array], duals: tuple[Array, Array], objective: float
) -> None:
    """Fill in the network as a solver's result would. Both pairs are labels and their numbers."""
    model = network.model
    model.status, model.termination_condition = "ok", "optimal"
    model.objective.set_value(objective)
    results = ((model.variables, "solution", *values), (model.constraints, "dual", *duals))
    for families, key, labels, numbers in results:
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


def _check(network: Any, options: dict[str, Any]) -> None:
    if not hasattr(network, "has_scenarios"):
        raise InputError(
            f"`network` must be a Network of PyPSA 1.0 or later, not {type(network).__name__}. "
            "Load a file with pypsa.Network(path)."
        )
    if not network.has_scenarios:
        raise InputError("The network has no scenarios. Give it some with network.set_scenarios.")
    from pypsa.consistency import check_for_unknown_buses

    try:  # `optimize` is strict about this, and `create_model` would leave the component out.
        for component in network.components if options.get("consistency_check", True) else ():
            check_for_unknown_buses(network, component, strict=True)
    except ValueError as error:
        raise InputError(f"PyPSA refuses the network: {error}") from error


def _is_users(model: Any) -> bool:
    """Whether it is a model that the user has created or added to, and not solved."""
    unsolved = model is not None and model.status == "initialized"
    return unsolved and model.parameters.attrs.get(_BUILT) != _size(model)


def _size(model: Any) -> str:
    return f"{len(model.variables)} {len(model.constraints)} {model.objective.coeffs.size}"


def _inputs_digest(network: Any) -> str:
    from pandas.util import hash_pandas_object

    frames = [network.snapshot_weightings, network.investment_period_weightings]
    frames += [network.scenario_weightings, network.carriers]  # A limit may name any column.
    for component in (c for c in network.components if c.name not in ("Shape", "SubNetwork")):
        status = component.defaults["status"].drop("control", errors="ignore")  # A solve sets it.
        inputs = status.index[status.str.startswith("Input")]
        frames += [component.static.filter(inputs), *map(component.dynamic.get, inputs)]
    found = hashlib.sha256(repr(network.risk_preference).encode())
    for frame in (frame for frame in frames if frame is not None and frame.size):
        found.update(repr(list(frame.columns)).encode())
        found.update(hash_pandas_object(frame).values.tobytes())
    return found.hexdigest()


def _use_own_model(network: Any, extra_functionality: Any = None, **options: Any) -> None:
    if options:
        raise InputError(
            f"`{next(iter(options))}` is an option for building the model, and the network has one "
            "that you created. Pass it to create_model instead, or `del network.model` first."
        )
    if network.model.parameters.attrs.get(_INPUTS) not in (None, _inputs_digest(network)):
        raise InputError(
            "The network has changed since you created its model. Create the model again, or add "
            "your constraints with `extra_functionality` after `del network.model`."
        )
    _log.info("Reading the model that the network already has.")
    _extend(network, extra_functionality)


def _create_model(network: Any, extra_functionality: Any = None, **options: Any) -> Any:
    earlier = network._model
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*include_objective_constant", FutureWarning)
            try:
                model = network.optimize.create_model(**options)
            except (ValueError, TypeError, KeyError, NotImplementedError) as error:
                raise InputError(f"PyPSA could not build the network's model: {error}") from error
        _extend(network, extra_functionality)
    finally:  # Half a model must not pass for the user's own either.
        if network._model is not earlier:
            network.model.parameters.attrs[_BUILT] = _size(network.model)
    if not any("scenario" not in variable.dims for _, variable in model.variables.items()):
        raise InputError(
            "The network has no capacity to choose before the scenario is known. Make one "
            "extendable, as with p_nom_extendable=True."
        )
    return model


def _extend(network: Any, extra_functionality: Any) -> None:
    if extra_functionality:
        timed = (v for _, v in network.model.variables.items() if "snapshot" in v.dims)
        extra_functionality(network, next(timed).indexes["snapshot"])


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
    outside = flat.hessian is not None or not np.allclose(cost[late], running[late], 1e-9, 0)
    if elsewhere or early or outside:
        raise InputError(
            "The model uses PyPSA's CVaR variables in a constraint of its own, or has costs that "
            "vary with the scenario outside CVaR. Remove those, or the risk preference."
        )
    return cost
