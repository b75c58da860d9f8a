"""The matrix builder: weights, contexts and bounds in, sparse matrices out.

The rows come from `formulations`, which solves nothing. This module alone may first reach for a
solver, under `refine`: to tighten big-M constants, and to find where maxout units need their cuts.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.embedding.formulations.formulation import (
    formulator_for,
    held_by_cuts,
    network_rows,
)
from neur2sp_jax.embedding.formulations.rows import DEFAULT_PIECES, Formulation, RowRequest
from neur2sp_jax.embedding.formulations.trust_region import HULL_MEMBERS, ranked
from neur2sp_jax.embedding.surrogate.domain import Domain, TrustRegion
from neur2sp_jax.embedding.surrogate.network import Network
from neur2sp_jax.embedding.surrogate.prediction import Predictor
from neur2sp_jax.problem import CVaR, as_risk

if TYPE_CHECKING:
    from neur2sp_jax.problem import Stage


def formulate(
    network: Network,
    contexts: Array,
    weights: Array,
    lower: Array,
    upper: Array,
    *,
    names: Sequence[str] = (),
    domain: Domain | None = None,
    pieces: int = DEFAULT_PIECES,
    risk: CVaR | None = None,
    near: Array | None = None,
    minimised: bool = False,
    stage: "Stage | None" = None,
    formulation: str | None = None,
    refine: bool = True,
) -> Formulation:
    """The weighted mean of the head over `contexts` `(k, e)`, as an LP or, for ReLU, a MIP.

    Args:
        lower, upper: Bounds on `x`. The MIP needs them finite.
        names: The names of `x`, for errors.
        domain: Keeps `x` where the network has data, by rows or by a penalty in the output.
        pieces: About how many linear pieces each neuron keeps when the scenarios are aggregated.
        risk: Replaces the mean. The output must then be pushed down, whatever the network.
        near: Decisions `(K, n)`, the likeliest last, at which maxout units and a CVaR are made
            exact. The default is a trust region's best decisions, or else points within the bounds.
        minimised: Promises that the output is pushed down, which saves a ReLU network binaries.
        stage: Promises that `x` meets its rows. LPs then tighten a small ReLU network's constants,
            and a trust region's best decisions are sought within them.
        formulation: `epigraph` or `big_m`, which are exact, or the smaller `aggregated`,
            `maxout_cuts` or `cvar_cuts`. The result's `name` says which was chosen by default.
        refine: Whether small models may be solved for the two uses of `stage`. Without that, this
            is a pure function of its arguments.
    """
    expected = (network.decision_size, network.context_size)
    if (len(lower), *contexts.shape) != (expected[0], len(weights), expected[1]):
        raise InputError(
            f"Expected {expected[0]} variables and contexts of shape ({len(weights)}, "
            f"{expected[1]}); got {len(lower)} and {contexts.shape}."
        )
    if pieces < 1:
        raise InputError(f"`pieces` is {pieces}; give a positive number.")
    predictor = Predictor(network, contexts, weights, as_risk(risk))
    request = RowRequest(
        predictor, (lower, upper), pieces, near, names, minimised, None, formulation
    )
    if formulator_for(request).name == "big_m" and refine and stage is not None:
        from neur2sp_jax.minimise.bound_tightening import tightened

        request = replace(request, tighten=functools.partial(tightened, stage))
    if isinstance(domain, TrustRegion):
        if refine and near is None and held_by_cuts(predictor, pieces, formulation):
            from neur2sp_jax.minimise.initial_cuts import with_initial_cuts

            return with_initial_cuts(request, domain, stage)
        best = ranked(predictor, domain.first_cost, domain.members, domain.first_hessian)
        domain = replace(domain, members=best[:HULL_MEMBERS])
        request = replace(request, near=domain.members[::-1] if near is None else near)
    return network_rows(request, domain)
