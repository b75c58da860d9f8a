"""Which columns of a builder's table are its values, and which of those it does not use."""

import contextlib
import logging
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import listed, stem
from neur2sp_jax.problem import names_in
from neur2sp_jax.readers.builder.builds import Builder, Lacking, on_trial
from neur2sp_jax.readers.builder.dependence import Dependence
from neur2sp_jax.tables.names import PROBABILITY, folded
from neur2sp_jax.tables.scenarios import PROBABILITY_TOLERANCE

_ODDS = re.compile(r"prob|likel|chance|odds|weight|wahrsch|\bfreq|\bcounts?\b|\bp\b|\bpr\b")

_log = logging.getLogger(__name__)


def value_names(
    build: Callable[[dict[str, Any]], Any], distribution: Any, wanted: Sequence[str]
) -> tuple[str, ...]:
    """The distribution's values. Where it alone cannot tell, the first that `build` wants does."""
    failure = InputError(
        "distribution must name its values, since build takes them by name. Give a table with "
        "a header, a dictionary of columns or of scipy distributions, or a function that "
        "returns a dictionary."
    )
    try:
        if names := names_in(distribution, wanted):
            return names
    except InputError as error:
        failure = error
    with on_trial():
        try:
            Builder(build, (), np.zeros(0, bool)).rebuilt(np.zeros(0))
        except Lacking as lacking:
            wanted = [*wanted, lacking.key]
    if wanted and (names := names_in(distribution, wanted)):
        return names
    raise failure


def overlooked(distribution: Any, names: Sequence[str], asked: Collection[str]) -> list[str]:
    """Those values that were `asked` for in vain, but that another reading of the table has."""
    with contextlib.suppress(InputError):
        for hints in ([*asked], [*asked, *names]) if asked else ():
            if found := set(names_in(distribution, hints) or ()) & set(asked) - set(names):
                return sorted(found)
    return []


def unused(dependence: Dependence, rows: Array) -> list[str]:
    """The values that `build` never reads, or that have no effect on its model."""
    builder, fit = dependence.builder, dependence.fit
    used = set(fit.used.tolist())
    idle = [(k, name) for k, name in enumerate(builder.names) if k not in used]
    if not len(fit.derived):
        return [name for _, name in idle]
    odds = set(like_probabilities(builder.names, rows))
    return [
        name
        for k, name in idle
        if name not in builder.read or (name in odds and not _matters(dependence, rows, k))
    ]


def like_probabilities(names: Sequence[str], table: Array) -> list[str]:
    """The columns that could weigh the rows, by their title or their sum."""
    sizes, sums = Counter(map(stem, names)), table.sum(axis=0)
    unit = (abs(sums[:, None] / [1, 100] - 1) <= PROBABILITY_TOLERANCE).any(axis=1)
    uneven = (table >= 0).all(axis=0) & (np.ptp(table, axis=0) > 0)
    return [
        name
        for name, sums_up, possible in zip(names, unit, uneven, strict=True)
        if possible and sizes[stem(name)] == 1 and (sums_up or _ODDS.search(folded(name)))
    ]


def report_unused(idle: Sequence[str], names: Sequence[str], table: Array | None) -> list[str]:
    """Report the `idle` values. Returns any that are to be read as the `table`'s probabilities."""
    if table is not None:
        if titled := [name for name in idle if folded(name) in PROBABILITY]:
            return titled
        for name in set(idle) & set(like_probabilities(names, table)):
            raise InputError(
                f"build does not use the column {name!r}, which looks like probabilities. If it "
                "is, call it 'probability' and make it sum to 1. If not, delete it."
            )
    if idle:
        _log.warning(
            "build does not use %s. Leave out what is not a random value, or list it in known "
            "if it is a feature that is there before deciding.",
            listed(idle),
        )
    return []


def _matters(dependence: Dependence, rows: Array, column: int) -> bool:
    """Whether the model changes when one value alone goes from its least to its most."""
    with on_trial():
        base, moved = rows[rows[:, column].argmin()], rows[rows[:, column].argmin()].copy()
        moved[column] = rows[:, column].max()
        before, after = (dependence.entries(dependence.builder.program(v)) for v in (base, moved))
        return not np.array_equal(before, after)
    return True
