"""A two-stage problem from a function that builds one scenario's model."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import as_names, listed
from neur2sp_jax._base.storage import PathLike
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.problem.contextual.known import require_read, wanted_names
from neur2sp_jax.problem.contextual.state import as_state
from neur2sp_jax.readers.builder import columns
from neur2sp_jax.readers.builder.builds import SETTINGS, Builder, Lacking, building
from neur2sp_jax.readers.builder.keeping import keep
from neur2sp_jax.readers.builder.study import Study
from neur2sp_jax.tables.names import PROBABILITY, folded
from neur2sp_jax.tables.schema import Schema

CHECKS = ("auto", "all", "sample")

_log = logging.getLogger(__name__)


def from_builder(
    build: Callable[[dict[str, Any]], Any],
    first_stage: Sequence[str] | str,
    distribution: Any,
    *,
    name: str | None = None,
    known: Sequence[str] | str | None = None,
    state: Mapping[str, str] | None = None,
    discount: float = 1.0,
    check: str = "auto",
    workers: int | None = None,
    decimal: str | None = None,
    ignore: Sequence[str] | str = (),
    drop_empty: bool = False,
    workdir: PathLike | None = None,
) -> TwoStageProblem:
    """Find what is random by building the model for several scenarios and comparing the results.

    Args:
        build: Takes a dictionary from names to values, and returns that scenario's model, with
            both stages in it. A value that is an integer throughout the distribution arrives as an
            `int`.
        first_stage: Variables' names. That of an indexed variable stands for all its members.
        distribution: As for `TwoStageProblem`, in a form that names its values: a table with a
            header, a dictionary, or a function that returns a dictionary.
        known: The columns that are revealed before deciding, named as in `first_stage`. They may
            enter any part of the model, or none, and may hold words, truth values or dates.
        state, discount: As for `TwoStageProblem`. `build` reads the state like any other value.
        check: Which scenarios are built and compared before a true cost: `all`; a `sample` of 64;
            or, with `auto`, every row of a table of up to 1,000, and a sample of any other set.
        workers: The processes that share this call's builds, if those are slow. The default is
            every core.
        decimal, ignore: As for `load_scenarios`. They hold for later tables of days too.
        drop_empty: Leave out the rows that have an empty cell, and warn of their number.
        workdir: Keeps what was worked out. A later call then builds only the new rows and a few
            old ones, and starts afresh if `build` has changed.

    An entry that is not affine in the values, such as a price times a volume, becomes an input of
    its own. Scenarios are still given in the user's values, and each is then built once.
    A second stage with cones or products is solved as a function, as for `from_function`.
    """
    if not callable(build):
        raise InputError(
            f"build must be a function from a scenario to a model, not {type(build).__name__}."
        )
    if not isinstance(check, str) or check not in CHECKS:
        raise InputError(f"check is {check!r:.40}. Choose 'auto', 'all' or 'sample'.")
    variables = as_names(first_stage, "first_stage", "['open', 'stock']")
    state, discount = as_state(state, discount)
    early, periods = wanted_names(known, state), {"state": state, "discount": discount}
    wanted, weights = wanted_names(known), list[str]()
    if not isinstance(workdir, str | os.PathLike | None):
        raise InputError(f"`workdir` is {workdir!r:.60}. Give the path of a folder.")
    workdir = SETTINGS.get().workdir if workdir is None else workdir
    schema, distribution = Schema.of(distribution, wanted, decimal, ignore, drop_empty)
    with building(workers=workers or SETTINGS.get().workers):
        while True:  # What `build` reads can show that the table is to be read in another way.
            names = columns.value_names(build, distribution, wanted)
            names = tuple(value for value in names if value not in weights)
            try:
                builder = Builder(build, names, np.zeros(0, bool), variables, schema=schema)
                study = Study.of(builder, distribution, early, periods, check, name)
                asked = {key for key in study.builder.missed if folded(key) not in PROBABILITY}
                if not (more := columns.overlooked(distribution, names, asked - set(wanted))):
                    folder = workdir(study.name) if callable(workdir) else workdir
                    ledger = (folder and study.recall(Path(folder))) or study.learn()
                    idle = [value for value in ledger.unused if value not in study.known]
                    if not (found := columns.report_unused(idle, study.builder.names, study.table)):
                        break
                    weights += found
            except Lacking as lacking:
                more = columns.overlooked(distribution, names, {lacking.key} - set(wanted))
                if not more:
                    raise
            wanted += more
        require_read(state, set(state) - set(ledger.unused))
        problem = ledger.problem()
    if folder:
        keep(problem, folder)
    first = problem.first.own_names
    _log.info("The first stage has %d variables: %s", len(first), listed(first))
    if study.known:
        _log.info("%d values are known before deciding: %s", len(study.known), listed(study.known))
    return problem
