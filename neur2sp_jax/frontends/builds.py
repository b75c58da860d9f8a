"""Calls a user's model-building function."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from neur2sp_jax.arrays import Array
from neur2sp_jax.errors import InputError
from neur2sp_jax.formats.linear_program import Program
from neur2sp_jax.frontends.libraries import read_model
from neur2sp_jax.naming import listed
from neur2sp_jax.progress import progress_bar


@dataclass(frozen=True, eq=False)
class Builder:
    """`build`, the names of the values that it takes, and which of them it gets as `int`."""

    build: Callable[[dict[str, Any]], Any]
    names: tuple[str, ...]
    whole: Array

    def scenario(self, values: Array) -> dict[str, Any]:
        """What `build` is given."""
        items = zip(self.names, values.tolist(), self.whole.tolist(), strict=True)
        return {k: int(value) if whole and value % 1 == 0 else value for k, value, whole in items}

    def describe(self, values: Array) -> str:
        """A scenario, for a message."""
        return listed(f"{name}={value:g}" for name, value in self.scenario(values).items())

    def program(self, values: Array) -> Program:
        """One scenario's model."""
        try:
            model = self.build(self.scenario(values))
        except Exception as error:
            hint = f" The distribution's values are {listed(self.names, 20)}."
            raise InputError(
                f"build raised {error!r} for the scenario {self.describe(values)}."
                + (hint if isinstance(error, KeyError) else " It must take every scenario.")
            ) from error
        return read_model(model)

    def programs(self, table: Array, title: str = "Building models") -> Iterator[Program]:
        """Each row's model, behind a progress bar."""
        with progress_bar(title, len(table)) as advance:
            for values in table:
                yield self.program(values)
                advance(1)


@contextlib.contextmanager
def on_trial() -> Iterator[None]:
    """Build made-up scenarios, which `build` may reject. That ends the block, without a word."""
    pyomo = logging.getLogger("pyomo")  # It logs an exception before raising it.
    level = pyomo.level
    pyomo.setLevel(logging.CRITICAL)
    try:
        with contextlib.suppress(InputError):
            yield
    finally:
        pyomo.setLevel(level)
