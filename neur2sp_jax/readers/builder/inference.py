"""Turns what was learned about a builder into a two-stage problem."""

import logging
from collections.abc import Collection, Sequence

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import distinct, listed
from neur2sp_jax.problem import Derivation, Distribution, TwoStageProblem
from neur2sp_jax.readers.builder.audit import Ledger
from neur2sp_jax.readers.builder.builds import on_trial
from neur2sp_jax.readers.builder.dependence import Dependence

_CROSSED_DAYS = 2

_log = logging.getLogger(__name__)


def settled_inputs(dependence: Dependence, known: Collection[str], rows: Array) -> Array:
    """Which of the fit's inputs follow from the `known` values.

    Raises `InputError` if any other is in a row or a bound of the first stage alone.
    """
    differences, fit, names = dependence.differences, dependence.fit, dependence.builder.names
    revealed = np.array([name in known for name in names])
    settled = np.append(revealed, np.zeros(len(fit.derived), bool))
    if revealed.any() and len(fit.derived):
        settled[len(names) :] = _unmoved(dependence, revealed, rows)
    for entry in differences.first_stage_limits(dependence.first):
        inputs, row = fit.weights[[entry]].indices, differences.targets[entry][1]
        held = row >= 0 and differences.layout.rows[row].name in dependence.late_rows
        if not (settled[inputs].all() or held):
            causes = [names[k] for k in inputs if k < len(names) and not settled[k]]
            raise InputError(
                f"{differences.name(differences.positions[entry])} changes with the scenario, but "
                "it limits only first-stage variables, which are chosen before the scenario is "
                "known. If its values are there by then, list them in "
                f"known={causes[:6] or '[...]'}. Else make it the same in every scenario, or give "
                "the constraint a second-stage variable for the excess."
            )
    return settled


def as_problem(
    ledger: Ledger,
    source: Distribution,
    name: str,
    known: Sequence[str],
    settled: Array,
    unused: Collection[str],
) -> TwoStageProblem:
    """The problem in the builder's values. `settled` is from `settled_inputs`."""
    dependence = ledger.dependence
    fit, differences, names = dependence.fit, dependence.differences, dependence.builder.names
    derived = [differences.name(position) for position in differences.positions[fit.derived]]
    taken = set(names)
    inputs = [*names, *distinct([f"{e}:entry" if e in taken else e for e in derived])]
    if derived:
        _log.info("Each scenario will be built, as these are not affine in it: %s", listed(derived))
    used = np.unique(fit.weights.indices) if derived or known else np.arange(len(names))
    outputs = tuple(inputs[column] for column in used)
    derivation = Derivation(
        names,
        lambda table: ledger.inputs(table)[:, used],
        ledger,
        outputs if known else None,
        unused=frozenset(unused),
    )
    ledger.problem = differences.problem(
        *(name, dependence.first, outputs, fit.weights[:, used], fit.offsets, source, derivation),
        known=known or None,
        settled={inputs[column] for column in np.flatnonzero(settled)},
    )
    return ledger.problem


def _unmoved(dependence: Dependence, revealed: Array, rows: Array) -> Array:
    """Which derived entries stay as they are when only the values that are not known change.

    This is evidence, and each day's scenarios are held to it.
    """
    builder, derived = dependence.builder, dependence.fit.derived
    unmoved = np.ones(len(derived), bool)
    for day in rows[:_CROSSED_DAYS]:
        own = dependence.entries(builder.program(day))[derived]
        for other in (rows.min(axis=0), rows.max(axis=0), rows[-1]):
            with on_trial():
                crossed = builder.program(np.where(revealed, day, other))
                unmoved &= np.isclose(dependence.entries(crossed)[derived], own, 1e-9, 0)
    return unmoved
