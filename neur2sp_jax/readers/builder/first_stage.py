"""Which of a built model's variables are first-stage, and what its first stage may depend on."""

import re
from collections.abc import Sequence

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import find_columns
from neur2sp_jax.readers.staging.linear_program import Program

_BY_POSITION = re.compile(r".*#[0-9]+|C[0-9]+", re.S)  # A repeated name, or none.


def first_columns(wanted: Sequence[str], programs: Sequence[Program], library: str) -> list[str]:
    """The names of the first-stage variables, which are the same variables in all `programs`."""
    names = list(dict.fromkeys(name for program in programs for name in program.full.names))
    first = [names[place] for place in find_columns(wanted, names, joined=library == "highspy")]
    numbered = [name for name in first if _BY_POSITION.fullmatch(name)]
    if numbered and len({program.full.own_names for program in programs}) > 1:
        costs = [dict(zip(p.full.names, p.full.cost.tolist(), strict=True)) for p in programs]
        for name in numbered:
            if len({own.get(name) for own in costs}) > 1:
                raise InputError(
                    f"The first-stage variable {name} is known only by its position, and the "
                    "scenarios' models have different variables. Give it a name of its own."
                )
    return first
