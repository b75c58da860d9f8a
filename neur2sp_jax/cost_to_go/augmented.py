"""A period with its cost-to-go as an ordinary two-stage problem, to which all else applies."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import listed
from neur2sp_jax.cost_to_go.dates import DatedLayer, dates_and_names
from neur2sp_jax.cost_to_go.period_model import next_state_columns
from neur2sp_jax.embedding.surrogate.file import Surrogate
from neur2sp_jax.embedding.surrogate.network import Dense, Network
from neur2sp_jax.problem import RandomEntry, TwoStageProblem
from neur2sp_jax.problem.scenarios.derivation import positions
from neur2sp_jax.problem.stage import AUXILIARY, stage_part, with_auxiliary_rows, with_variables

_PREFIX = f"{AUXILIARY}cost_to_go"


def with_inputs(network: Network, first: Dense, order: list[int]) -> Network:
    """The network with another `first` layer for its context, and its states in another `order`."""
    encoder = replace(network.encoder, psi1=(first, *network.encoder.psi1[1:]))
    layers = tuple(replace(layer, decision=layer.decision[order]) for layer in network.layers)
    return replace(network, encoder=encoder, layers=layers)


def network_for(problem: TwoStageProblem, surrogate: Surrogate | None) -> Network | None:
    """The surrogate's cost-to-go, if it has one, for all of the problem's values and its states."""
    if surrogate is None or not surrogate.state:
        return None
    assert problem.derivation is not None
    (dates, names), stored = dates_and_names(problem.derivation), surrogate.network.encoder.psi1[0]
    if lacking := [name for name in surrogate.scenario_names if name not in names]:
        raise InputError(f"This surrogate reads {listed(lacking)}, which {problem.name} lacks.")
    picked = np.eye(len(names))[:, positions(surrogate.scenario_names, names)]
    first = DatedLayer(picked @ stored.weight, stored.bias, dates)
    return with_inputs(surrogate.network, first, positions(list(problem.state), [*surrogate.state]))


def augmented(problem: TwoStageProblem, surrogate: Surrogate | None) -> TwoStageProblem:
    """The problem without a state, and with the rows of any cost-to-go in its second stage.

    Each neuron is a variable above its input, and the context sets the right-hand sides. One more
    variable, which the stage records as `predicted`, is their sum less its usual size.
    """
    network, derivation = network_for(problem, surrogate), problem.derivation
    if surrogate is None or network is None or derivation is None:
        return replace(problem, state={}, discount=1.0) if problem.state else problem
    first, second, (hidden, output) = problem.first, problem.second, network.layers
    count = hidden.width + 1
    names = [*(f"{_PREFIX}[{k}]" for k in range(hidden.width)), _PREFIX]
    slopes, reading, constants = (
        np.concatenate([getattr(hidden, part), getattr(output, part)], axis=-1)
        for part in ("decision", "context", "bias")
    )
    constants[-1] -= surrogate.info["policy"]["cost_to_go"] * problem.sign
    varying = network.encoder.psi1[-1].weight.any(axis=0)
    usual = network.encoder.encode_each(np.zeros((1, len(derivation.names))))[0]
    constants += (usual * ~varying) @ reading
    picks = sp.eye_array(first.size + second.size, format="csr")[next_state_columns(problem, 1)[0]]
    linking = sp.csr_array(-slopes.T) @ picks
    own = np.eye(count)
    own[-1, :-1] = -output.hidden[:, 0]
    last = np.arange(count) == count - 1
    stage = with_variables(second, names, problem.sign * last, np.where(last, -np.inf, 0), np.inf)
    rows = sp.hstack([linking[:, first.size :], sp.csr_array(own)])
    stage = with_auxiliary_rows(stage, names, rows, constants, np.inf)
    added = replace(stage.auxiliary, variables=stage.auxiliary.variables.union(names))
    stage = replace(stage, auxiliary=replace(added, predicted=frozenset([_PREFIX])))
    slack = np.arange(second.size - problem.slack_columns, second.size)  # It must stay last.
    order = np.append(np.delete(np.arange(stage.size), slack), slack)
    contexts = [f"{_PREFIX}:context[{k}]" for k in np.flatnonzero(varying)]
    entries = [
        RandomEntry(name, "row_lower", second.rows + row, None, weight, constants[row] * (not k))
        for k, (name, weights) in enumerate(zip(contexts, reading[varying], strict=True))
        for row, weight in enumerate(weights.tolist())
    ]

    def convert(table: Array) -> Array:
        return np.hstack(
            [derivation.convert(table), network.encoder.encode_each(table)[:, varying]]
        )

    valued = replace(
        problem,
        second=stage_part(stage, np.arange(stage.rows), order),
        technology=sp.vstack([problem.technology, linking[:, : first.size]]),
        random=(*problem.random, *entries),
        derivation=replace(
            derivation, convert=convert, outputs=(*(derivation.outputs or ()), *contexts)
        ),
        state={},
        discount=1.0,
    )
    vars(valued).update(_usual_first=problem._usual_first)  # A surrogate compares it with its own.
    return valued
