"""Whatever a user gives as `distribution`, as a `Distribution`."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array, as_floats
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.problem.scenarios.distributions import (
    Discrete,
    Distribution,
    Independent,
    ScipyDistribution,
)
from neur2sp_jax.problem.scenarios.sets import TABLE_FORMS, ScenarioSet, as_scenarios, find_table
from neur2sp_jax.tables.names import NameMatcher
from neur2sp_jax.tables.scenarios import read_rows, value_titles
from neur2sp_jax.tables.sources.files import is_path
from neur2sp_jax.tables.sources.objects import as_table, is_lazy

_FORMS = (
    "a function of a numpy.random.Generator, a frozen scipy distribution, a dictionary of those by "
    f"name, {TABLE_FORMS}"
)


@dataclass(frozen=True, eq=False)
class FunctionDistribution(Distribution):
    """A user's function: `draw(rng)` gives one scenario, or `draw(rng, count)` gives many.

    Draws that have labels, such as dictionaries and frames, are matched to `names`.
    """

    draw: Callable[..., Any]
    batched: bool
    names: tuple[str, ...] = ()

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        drawn, what = self.raw(rng, count), "The distribution function's result"
        if isinstance(drawn, ScenarioSet):
            drawn = (as_scenarios(drawn, self.names) if self.names else drawn).values
        elif self.names and (table := find_table(drawn, self.names, what)) is not None:
            rows = read_rows(table, self.names, "point", summaries=False)
            if rows.weights is not None and np.ptp(rows.weights):
                raise InputError(
                    f"{rows.weights_from}: draws are equally likely, so they cannot have "
                    "probabilities. Draw by them, or give the table itself as the distribution."
                )
            drawn = rows.values
        values = as_floats(drawn, what, forms="numbers, or a dictionary or frame of them by name")
        if values.ndim not in (1, 2) or len(values) != count:
            raise InputError(
                f"The distribution function gave shape {values.shape} for {count} scenarios; "
                f"expected ({count}, random values)."
            )
        return values.reshape(count, -1)

    def raw(self, rng: np.random.Generator, count: int) -> Any:
        """What the function returns for `count` scenarios."""
        try:
            return self.draw(rng, count) if self.batched else [self.draw(rng) for _ in range(count)]
        except Exception as error:
            raise InputError(
                f"The distribution function raised {error!r}. It is called as f(rng) for one "
                "scenario or f(rng, count) for several, with a numpy.random.Generator."
            ) from error


def as_distribution(given: Any, names: Sequence[str]) -> Distribution:
    """A distribution of the values `names`, in that order."""
    names = tuple(names)
    if isinstance(given, Discrete):
        given = given.scenarios
    elif isinstance(given, FunctionDistribution):
        given = replace(given, names=names)
    elif _is_scipy(given):
        given = ScipyDistribution(given, len(names))
    elif isinstance(given, Mapping) and any(map(_is_part, given.values())):
        given = _by_name(given, names)
    elif isinstance(given, list | tuple) and any(map(_is_part, given)):
        given = Independent(tuple(_part(part, f"[{index}]") for index, part in enumerate(given)))
    elif callable(given):
        given = _sampled(given, names)
    if isinstance(given, Distribution):
        trial = given.sample(np.random.default_rng(0), 3)  # Fail now, not in mid-run.
        as_scenarios(trial, names, what="distribution")
        return given
    if not (is_path(given) or is_lazy(given) or hasattr(given, "__len__")):
        raise InputError(f"distribution is {given!r:.60}. Give {_FORMS}.")
    return Discrete(as_scenarios(given, names, what="distribution"))


def names_in(distribution: Any, wanted: Sequence[str] = ()) -> tuple[str, ...] | None:
    """The names that a distribution gives its values, or `None` if it gives none.

    Names that are `wanted` help to find a table's sheet, header and layout.
    """
    given = distribution.scenarios if isinstance(distribution, Discrete) else distribution
    if isinstance(given, Mapping) and any(map(_is_part, given.values())):
        return tuple(map(str, given))
    if callable(given) and not _is_scipy(given):
        given = _sampled(given, ())
    if isinstance(given, FunctionDistribution):
        given = given.raw(np.random.default_rng(0), 3)
        if (table := as_table(given, "distribution")) is not None and value_titles(table):
            return table.titles[table.index :]  # A function returns nothing but values.
    if isinstance(given, ScenarioSet):
        turned = set(wanted) & set(given.labels or ()) and not set(wanted) & set(given.names or ())
        return given.labels if turned else given.names
    table = find_table(given, wanted, "distribution")
    return None if table is None else value_titles(table, wanted)


def _is_scipy(given: Any) -> bool:
    """scipy's distributions have `rvs`, its newer random variables `icdf`. The last is a KDE's."""
    methods = ("rvs", "icdf", "integrate_gaussian")
    return any(callable(getattr(given, method, None)) for method in methods)


def _is_part(given: Any) -> bool:
    return _is_scipy(given) or callable(given) or isinstance(given, Distribution)


def _sampled(function: Callable[..., Any], names: tuple[str, ...]) -> FunctionDistribution:
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # Some built-in functions have no signature.
        parameters = []
    required = sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
    return FunctionDistribution(function, required >= 2, names)


def _part(given: Any, key: str) -> Distribution:
    """The distribution of one value. A number is a value that does not vary."""
    if isinstance(given, Real):
        return Discrete(ScenarioSet([[given]]))
    if not _is_part(given):
        raise InputError(
            f"distribution{key} is {given!r:.60}. Beside distributions, give a frozen scipy "
            "distribution, a function or one number."
        )
    return as_distribution(given, (key,))


def _by_name(parts: Mapping[Any, Any], names: tuple[str, ...]) -> Independent:
    matcher, found = NameMatcher(names), dict[int, Distribution]()
    for key, part in parts.items():
        index = matcher.find(str(key))
        if index is None or index in found:
            raise InputError(
                f"distribution: {key!r} is not a random value of this problem, or is there twice"
                f"{matcher.suggestion(str(key))}. Give each of its names once."
            )
        found[index] = _part(part, f"[{key!r}]")
    for index, name in enumerate(names):
        if index not in found:
            raise InputError(f"distribution has no entry for {name!r}. Give every random value.")
    return Independent(tuple(found[index] for index in range(len(names))))


Sampled = FunctionDistribution  # The name that `neur2sp_jax.problem` was released with.
