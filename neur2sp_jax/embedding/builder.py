"""The matrix builder: weights, contexts and bounds in, sparse matrices out.

This module alone reaches for a solver, and only when called: to tighten a ReLU network within a
`stage`, and to find where maxout units that are too large to write out need their cuts.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.embedding.formulations.formulation import held_by_cuts, network_rows
from neur2sp_jax.embedding.formulations.rows import DEFAULT_PIECES, Formulation, RowRequest
from neur2sp_jax.embedding.formulations.trust_region import HULL_MEMBERS, ranked
from neur2sp_jax.embedding.surrogate.domain import Domain, TrustRegion
from neur2sp_jax.embedding.surrogate.network import Network
from neur2sp_jax.embedding.surrogate.prediction import Predictor
from neur2sp_jax.problem import CVaR, Stage, as_risk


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
    stage: Stage | None = None,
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
    request = RowRequest(predictor, (lower, upper), pieces, near, names, minimised)
    if stage is not None and network.kind == "relu":
        from neur2sp_jax.minimise.bound_tightening import tightened

        request = replace(request, tighten=functools.partial(tightened, stage))
    if isinstance(domain, TrustRegion):
        if near is None and held_by_cuts(predictor, pieces):
            from neur2sp_jax.minimise.initial_cuts import with_initial_cuts

            return with_initial_cuts(request, domain, stage)
        best = ranked(predictor, domain.first_cost, domain.members, domain.first_hessian)
        domain = replace(domain, members=best[:HULL_MEMBERS])
        request = replace(request, near=domain.members[::-1] if near is None else near)
    return network_rows(request, domain)
