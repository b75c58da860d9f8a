"""From Flax parameters to a numpy network in raw units, and to a `Surrogate`."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from flax.core import unfreeze

from neur2sp_jax._base.arrays import Array, as_floats, as_vector
from neur2sp_jax._base.errors import InputError, TrainingError
from neur2sp_jax._base.naming import listed
from neur2sp_jax.embedding.surrogate.domain import Domain, ScenarioRange
from neur2sp_jax.embedding.surrogate.file import Surrogate
from neur2sp_jax.embedding.surrogate.network import Dense, Encoder, HeadLayer, Network, Pooling
from neur2sp_jax.nn.modules import ICNN, DeepSets
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem

Spread: TypeAlias = tuple[Any, Any]
"""A mean and a deviation. A network reads or predicts `(value - mean) / deviation`."""

NEGLIGIBLE = 1e-7
"""Trained weights below this become exact zeros, which solvers would drop anyway."""

_CHECKED_SAMPLES, _CHECKED_SCENARIOS = 16, 4


def export(
    model: ICNN,
    params: Any,
    decisions: Any,
    scenarios: Any,
    *,
    decision_scale: Spread = (0.0, 1.0),
    scenario_scale: Spread = (0.0, 1.0),
    cost_scale: Spread = (0.0, 1.0),
    names: Sequence[str] | None = None,
    scenario_names: Sequence[str] | None = None,
    problem: TwoStageProblem | None = None,
) -> Surrogate:
    """A trained `model` as a surrogate in raw units, with its weights projected onto `W >= 0`.

    Args:
        params: What `model.init` returned, after training.
        decisions: Those of the training, `(N, n)`, in raw units. Their box becomes the domain.
        scenarios: Likewise. With `(N, d)` or `(N, 1, d)` the model has learned one scenario's cost,
            which the surrogate averages. With `(N, S, d)` it has learned the mean cost of a set.
        decision_scale, scenario_scale, cost_scale: Each is `(mean, deviation)`, if the model was
            trained on `(value - mean) / deviation`. A series or a dictionary is read by name.
        names, scenario_names: By default a data frame's columns, or those of the `problem`.
        problem: The problem whose recourse cost was learned, so that `solve` accepts the surrogate.
            If it maximises, the model must have learned the negative of its recourse objective.
    """
    if not isinstance(model, ICNN) or model.activation is not jax.nn.relu or not model.hidden:
        raise InputError("`model` must be an ICNN with hidden layers, and a ReLU as `activation`.")
    if model.encoder and not (isinstance(model.encoder, DeepSets) and model.encoder.psi1):
        raise InputError("The model's `encoder` must be a DeepSets with a layer in `psi1`.")
    if not isinstance(problem, TwoStageProblem | None):
        raise InputError("`problem` must be a TwoStageProblem, such as load_problem(name) returns.")
    x, sets = as_floats(decisions, "`decisions`"), as_floats(scenarios, "`scenarios`")
    if x.ndim != 2 or sets.ndim not in (2, 3) or len(x) != len(sets) or not x.size * sets.size:
        raise InputError(
            f"`decisions` has shape {x.shape} and `scenarios` {sets.shape}. Give those of the "
            "training: (N, n), and (N, d) or (N, S, d)."
        )
    values = sets.reshape(-1, sets.shape[-1])
    pooling: Pooling = "scenario" if len(values) == len(x) else "set"
    if pooling == "scenario":
        sets = values[:, None] if model.encoder else values
    blank = jax.eval_shape(model.init, jax.random.key(0), x, sets)
    if jax.tree.map(np.shape, blank) != jax.tree.map(np.shape, unfreeze(params)):
        raise InputError(
            f"`params` are not those of this `model` for {x.shape[1]} decision variables and "
            f"{values.shape[1]} scenario values. Pass what its `init` returned, after training."
        )
    wanted = (problem.first.names, problem.scenario_names) if problem else (None, None)
    names = _names(names, decisions, wanted[0], x.shape[1], "x")
    scenario_names = _names(scenario_names, scenarios, wanted[1], values.shape[1], "xi")
    decision = _spread(decision_scale, getattr(decisions, "columns", names), "`decision_scale`")
    scenario = _spread(
        scenario_scale, getattr(scenarios, "columns", scenario_names), "`scenario_scale`"
    )
    cost = _spread(cost_scale, ["cost"], "`cost_scale`")

    def forward(x: Array, sets: Array) -> Any:
        x, sets = (x - decision[0]) / decision[1], (sets - scenario[0]) / scenario[1]
        return jax.jit(model.apply)(params, x, sets if model.encoder else sets[:, 0])

    own = params["params"]
    layers = head_layers(own, decision, cost)
    network = Network("icnn", pooling, encoder_of(own.get("encoder"), scenario), layers)
    check_forward(network, forward, x, values, cost)
    return Surrogate(
        network,
        names,
        scenario_names,
        problem.recourse.fingerprint if problem else "",
        bool(problem and problem.maximize),
        Domain.box(x, np.arange(x.shape[1])),
        ScenarioRange.of(values),
        {"problem": problem.name if problem else "a table that was exported without `problem`"},
    )


def encoder_of(params: Any, scenario: Spread) -> Encoder:
    """That of a `DeepSets`, for raw scenarios. Without `params`, a scenario is its own context."""
    if params is None:
        same = Dense(np.eye(len(scenario[0])), np.zeros(len(scenario[0])))
        return Encoder((Dense(0 * same.weight, same.bias),), (), _folded(same, scenario))
    psi1, psi2 = (
        [_projected(params[name]) for k in range(len(params)) if (name := f"{part}_{k}") in params]
        for part in ("psi1", "psi2")
    )
    linear = _folded(_projected(params["linear"]), scenario) if "linear" in params else None
    return Encoder((_folded(psi1[0], scenario), *psi1[1:]), tuple(psi2), linear)


def head_layers(
    params: Any, decision: Spread, cost: Spread, columns: Any = slice(None)
) -> tuple[HeadLayer, ...]:
    """Those of an `ICNN` that read these `columns` of a decision, in raw units.

    A plain ReLU network has the same names, and gets zeros for the skip connections that it lacks.
    """
    dense = {name: _projected(layer) for name, layer in params.items() if name != "encoder"}
    inputs, encoded = (len(dense[f"{part}_0"].weight) for part in ("decision", "context"))
    depth, layers = sum(name.startswith("hidden") for name in dense), []
    for k in range(depth + 1):
        zeros = np.zeros_like(dense[f"hidden_{k}" if k else "decision_0"].bias)
        hidden, skip, context = (
            dense.get(f"{part}_{k}", Dense(np.tile(zeros, (rows, 1)), zeros))
            for part, rows in (("hidden", 0), ("decision", inputs), ("context", encoded))
        )
        skip, (mean, size) = _folded(skip, decision, columns), cost if k == depth else (0, 1)
        weights = size * hidden.weight, size * skip.weight, size * context.weight
        layers.append(HeadLayer(*weights, mean + size * (hidden.bias + skip.bias)))
    return tuple(layers)


def check_forward(
    network: Network, forward: Callable, decisions: Array, scenarios: Array, cost: Spread
) -> None:
    """Compare a network with Flax's `forward` pass from raw decisions and sets, on some data."""
    rng, size = np.random.default_rng(0), _CHECKED_SCENARIOS if network.pooling == "set" else 1
    x, sets = (
        rng.choice(decisions, _CHECKED_SAMPLES),
        rng.choice(scenarios, (_CHECKED_SAMPLES, size)),
    )
    with jax.default_matmul_precision("highest"):
        expected = np.asarray(forward(x, sets))
    contexts = np.array([network.encoder.encode_set(ScenarioSet(part)) for part in sets])
    actual = (network.head(x, contexts) - cost[0]) / cost[1]
    if not np.allclose(actual, expected, rtol=1e-3, atol=1e-3 + 1e-6 * abs(expected).max()):
        raise TrainingError(
            f"The export differs from the trained network by {abs(actual - expected).max():g} "
            "in its own units. Its weights may be extreme; lower the learning rate."
        )


def _projected(layer: Any) -> Dense:
    """In float64. The weights of a `NonNegative` layer are clipped, whatever rounding does."""
    own = {name: np.asarray(leaf, np.float64) for name, leaf in layer.items()}
    if not all(np.isfinite(leaf).all() for leaf in own.values()):
        raise TrainingError("Training diverged: a weight is not finite. Lower the learning rate.")
    kernel = own["kernel"] if "kernel" in own else np.maximum(np.logaddexp(0, own["raw"]), 0)
    bias = own.get("bias", np.zeros(kernel.shape[1]))
    return Dense(np.where(abs(kernel) < NEGLIGIBLE, 0.0, kernel), bias)


def _folded(layer: Dense, spread: Spread, columns: Any = slice(None)) -> Dense:
    """The same layer for raw values."""
    mean, deviation = spread
    weight = np.zeros((len(mean), len(layer.bias)))
    weight[columns] = layer.weight / deviation[columns, None]
    return Dense(weight, layer.bias - mean @ weight)


def _spread(given: Any, titles: Sequence[Any], what: str) -> Spread:
    def vector(part: Any) -> Array:
        if hasattr(part, "keys") and len(part) * len(titles) > 1:  # A series or a dictionary.
            if missing := [str(title) for title in titles if title not in part]:
                raise InputError(f"{what} has no entry for {listed(missing)}. Add it, by name.")
            part = [part[title] for title in titles]
        return as_vector(part, len(titles), what)

    pair = list(map(vector, given)) if isinstance(given, tuple | list) else []
    if len(pair) != 2 or (pair[1] <= 0).any():
        raise InputError(f"{what} must be a pair (mean, deviation), with deviations above zero.")
    return pair[0], pair[1]


def _names(given: Any, table: Any, wanted: Any, size: int, letter: str) -> tuple[str, ...]:
    given = getattr(table, "columns", wanted) if given is None else given
    given = [f"{letter}{j}" for j in range(size)] if given is None else given
    names = tuple(map(str, np.atleast_1d(np.array(given, object))))
    if not len(set(names)) == len(names) == size or names != tuple(wanted or names):
        need = f"the problem's, in order: {listed(wanted)}" if wanted else f"{size} distinct ones"
        raise InputError(f"The columns have the names {listed(names)}. Give {need}.")
    return names
