"""A two-stage problem from a function that builds one scenario's model."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.errors import InputError
from neur2sp_jax.formats.linear_program import Program
from neur2sp_jax.frontends.builds import Builder
from neur2sp_jax.frontends.dependence import Dependence, learn
from neur2sp_jax.frontends.differences import Differences
from neur2sp_jax.naming import as_names, distinct, listed
from neur2sp_jax.problem import (
    Derivation,
    Distribution,
    TwoStageProblem,
    as_distribution,
    names_in,
)

DRAWS = 2000
"""The range of each value is taken from this many draws, if the outcomes cannot be listed."""

MOST_CHECKED_DRAWS = 200
_MOST_LISTED_VALUES = 20_000_000
_log = logging.getLogger(__name__)


def from_builder(
    build: Callable[[dict[str, Any]], Any],
    first_stage: Sequence[str] | str,
    distribution: Any,
    *,
    name: str | None = None,
) -> TwoStageProblem:
    """Find what is random by building the model for several scenarios and comparing the results.

    Args:
        build: Takes a dictionary from names to numbers, and returns that scenario's linear
            gurobipy, Pyomo, PuLP or highspy model, with both stages in it. A value that is whole
            throughout the distribution arrives as an `int`.
        first_stage: Variables' names. That of an indexed variable stands for all its members.
        distribution: As for `TwoStageProblem`, in a form that names its values: a table with a
            header, a dictionary, or a function that returns a dictionary.

    An entry that is not affine in the values, such as a price times a volume, becomes an input of
    its own. Scenarios are still given in the user's values, and each is then built once.
    """
    if not callable(build):
        raise InputError(
            f"build must be a function from a scenario to a model, not {type(build).__name__}."
        )
    variables = as_names(first_stage, "first_stage", "['open', 'stock']")
    names = tuple(names_in(distribution) or ())
    if not names:
        raise InputError(
            "distribution must name its values, since build takes them by name. Give a table with "
            "a header, a dictionary of columns or of scipy distributions, or a function that "
            "returns a dictionary."
        )
    source = as_distribution(distribution, names)
    draws, checks = _real_scenarios(source, len(names))
    builder = Builder(build, names, (draws % 1 == 0).all(axis=0))
    example = _example(builder, checks[0])
    problem = _problem(learn(builder, variables, draws, checks), source, name or example.name)
    _log.info(
        "The first stage has %d variables: %s", problem.first.size, listed(problem.first.names)
    )
    return problem


def _real_scenarios(source: Distribution, width: int) -> tuple[Array, Array]:
    """Scenarios that show the distribution's range, and distinct ones to check a fit on."""
    rng = np.random.default_rng(0)
    if source.outcomes is not None and source.outcomes * width <= _MOST_LISTED_VALUES:
        draws = source.support().values
        return draws, rng.permutation(np.unique(draws, axis=0))
    draws = source.sample(rng, DRAWS)
    return draws, rng.permutation(np.unique(draws, axis=0))[:MOST_CHECKED_DRAWS]


def _example(builder: Builder, values: Array) -> Program:
    """A real scenario's model, built twice, so that a plain mistake shows at once."""
    twice = [builder.program(values), builder.program(values)]
    differences = Differences.of(twice)
    if len(differences.positions):
        raise InputError(
            f"build gave two models for one scenario: {differences.name(differences.positions[0])} "
            "differs. It must start a new model at each call, and take all that is random from "
            "its argument."
        )
    return twice[0]


def _problem(dependence: Dependence, source: Distribution, name: str) -> TwoStageProblem:
    fit, differences, names = dependence.fit, dependence.differences, dependence.builder.names
    derived = [differences.name(position) for position in differences.positions[fit.derived]]
    inputs = [*names, *distinct([f"{e}:entry" if e in names else e for e in derived])]
    if derived:
        _log.info("Each scenario will be built, as these are not affine in it: %s", listed(derived))
        used = np.unique(fit.weights.indices)
        derivation = Derivation(names, lambda table: dependence.derive(table)[:, used])
    else:
        used, derivation = np.arange(len(names)), Derivation(names, dependence.checked)
    return differences.problem(
        name,
        dependence.first,
        [inputs[column] for column in used],
        fit.weights[:, used],
        fit.offsets,
        source,
        derivation,
    )
