"""Writes scenarios as a table: one scenario a row, one random value a column."""

from collections.abc import Sequence

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import PathLike
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.tables.names import PROBABILITY, folded
from neur2sp_jax.tables.output import check_table, write_table


def write_scenario_table(path: PathLike, names: Sequence[str], scenarios: ScenarioSet) -> None:
    """Write a table that `load_scenarios` reads back. Converted scenarios go out as they came."""
    if scenarios.given is not None and scenarios.given.names == tuple(names):
        scenarios = scenarios.given
    taken = set(map(folded, names))
    title = next((word for word in PROBABILITY if word not in taken), None)
    if title is None:
        raise InputError("Every title for a probability column is a random value's name.")
    check_table(path, len(scenarios), len(names) + 1)
    pairs = zip(scenarios.probabilities.tolist(), scenarios.values, strict=True)
    write_table(path, [title, *names], ([weight, *row.tolist()] for weight, row in pairs))
