"""`from_function`: a problem whose recourse cost is whatever the user's function returns."""

import contextlib
import inspect
import math
import numbers
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array, as_floats
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import listed
from neur2sp_jax.problem import (
    Derivation,
    Discrete,
    Stage,
    TwoStageProblem,
    as_distribution,
    names_in,
)
from neur2sp_jax.problem.contextual.known import wanted_names
from neur2sp_jax.problem.function import FunctionRecourse, Reply
from neur2sp_jax.problem.two_stage import function_problem
from neur2sp_jax.readers.fingerprints import fingerprint_of
from neur2sp_jax.readers.libraries.reading import read_model
from neur2sp_jax.tables.schema import Schema

_DRAWS = 200  # They show which values are integers.
_RETURNS = (
    "It must return a finite number, or that and a dictionary of subgradients by name, or `None` "
    "if there is no recourse."
)
_EVERYWHERE = (
    "It must take every decision that the first stage allows, in every scenario. Correct it, "
    "narrow the bounds, or return `None` where there is no recourse."
)
_LACKING = (
    "Those are all the names it gets. A column of text is only a label, unless it is `known`."
)


def from_function(
    cost: Callable[[dict[str, Any], dict[str, Any]], Any],
    first_stage: Any,
    distribution: Any,
    *,
    maximize: bool | None = None,
    version: str = "1",
    known: Sequence[str] | str | None = None,
    name: str | None = None,
    call_limit: float | None = None,
) -> TwoStageProblem:
    """Optimise the first stage's own cost plus the mean of `cost(decision, scenario)`.

    Args:
        cost: Takes two dictionaries by name. It returns a number, or a number and a dictionary of
            its subgradients in the decision, or `None` if there is no recourse. It must give one
            answer for one input, so any seed is a value of the scenario. Integer variables, and
            values that are integers throughout the distribution, arrive as `int`.
        first_stage: `(lower, upper)` by name, a `Stage`, or a model of any library that
            `from_builder` reads, with its costs, rows and integers.
        distribution: As for `from_builder`.
        maximize: Whether `cost` and the first stage's costs are gains. The default is to minimise,
            or to follow the model's own sense.
        version: Stands for `cost` in fingerprints, beside its source and the constants that this
            reads. Change it whenever something else changes its answers, such as a data file.
        known: The values that are revealed before deciding. `cost` finds them in the scenario.
        call_limit: The seconds that one call may take before it counts as hung.
    """
    try:
        with contextlib.suppress(ValueError):  # Some built-in functions have no signature.
            inspect.signature(cost).bind({}, {})
    except TypeError as error:
        raise InputError(
            f"cost must be a function of a decision and a scenario: {error}."
        ) from None
    if call_limit is not None and not (isinstance(call_limit, numbers.Real) and call_limit > 0):
        raise InputError(f"`call_limit` is {call_limit!r}; give a positive number of seconds.")
    first, maximize, constant = _first_stage(first_stage, maximize)
    schema, distribution = Schema.of(distribution, wanted := wanted_names(known))
    if not (names := names_in(distribution, wanted)):
        raise InputError(
            "distribution must name its values, since cost takes them by name. Give a table with "
            "a header, a dictionary of columns or of scipy distributions, or a function that "
            "returns a dictionary with one number for each name."
        )
    source = as_distribution(distribution, names)
    table = isinstance(source, Discrete)
    draws = source.support().values if table else source.sample(np.random.default_rng(0), _DRAWS)
    fingerprint, modules = fingerprint_of(cost, str(version), first.names, names, maximize)
    variables = {first.names[k]: (k, first.integer[k]) for k in np.flatnonzero(first.own).tolist()}
    values = {key: (k, (draws[:, k] % 1 == 0).all()) for k, key in enumerate(names)}
    call = _UserCost(cost, variables, values, schema, -1 if maximize else 1, modules)
    title = getattr(cost, "__name__", "<lambda>").replace("<lambda>", "function")
    recourse = FunctionRecourse(call, fingerprint, False, call_limit, "the cost function", True)
    options = dict[str, Any](maximize=maximize, constant=constant, known=known, name=name or title)
    if wanted:
        options["derivation"] = Derivation(names, np.asarray, outputs=names, schema=schema)
    return function_problem(first, recourse, names, source, **options)


def _first_stage(given: Any, maximize: bool | None) -> tuple[Stage, bool, float]:
    """The stage, whether the problem maximises, and its constant."""
    if maximize not in (None, True, False):
        raise InputError(f"`maximize` is {maximize!r}; give True or False.")
    if isinstance(given, Stage):
        if not given.names:
            raise InputError("The first stage needs `names`, since cost takes a decision by name.")
        return given, bool(maximize), 0.0
    if isinstance(given, Mapping) and given:
        lower, upper = np.array([_bounds(*item) for item in given.items()]).T
        stage = Stage(np.zeros(len(given)), lower=lower, upper=upper, names=list(given))
        return stage, bool(maximize), 0.0
    try:
        program = read_model(given)
    except InputError as error:
        if not str(error).startswith("The function returned"):
            raise
        raise InputError(
            f"first_stage is {given!r:.60}. Give a dictionary of (lower, upper) by name, a Stage, "
            "or a model in gurobipy, Pyomo, PuLP, highspy, linopy or cvxpy."
        ) from None
    program.require_convex_rows()
    costly = program.full.cost.any() or program.full.hessian is not None
    if costly and maximize not in (None, program.maximize):
        raise InputError(
            f"`maximize` is {maximize}, but the first stage's model has the other sense. Make them "
            "agree."
        )
    return program.full, bool(program.maximize if maximize is None else maximize), program.constant


def _bounds(name: Any, pair: Any) -> Array:
    with contextlib.suppress(TypeError, ValueError):
        low, high = pair
        ends = [-np.inf if low is None else low, np.inf if high is None else high]
        if (bounds := as_floats(ends, "bounds", allow_infinite=True))[0] <= bounds[1]:
            return bounds
    raise InputError(
        f"first_stage[{name!r}] is {pair!r:.60}. Give (lower, upper), with lower at most upper."
    )


@dataclass(frozen=True, eq=False)
class _UserCost:
    """`cost` on arrays. `variables` and `values` have each name's place, and if it is an integer.

    The first line of an error says what `cost` did, and the second what to do about it.
    """

    cost: Callable[[dict[str, Any], dict[str, Any]], Any]
    variables: Mapping[str, tuple[int, bool]]
    values: Mapping[str, tuple[int, bool]]
    schema: Schema
    sign: int
    modules: frozenset[str]

    def __call__(self, x: Array, scenario: Array) -> Reply | None:
        day = self.schema.shown(_by_name(self.values, scenario))
        try:
            answer = self.cost(_by_name(self.variables, x), day)
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)[1:]
            where = "".join(f" ({f.filename}, line {f.lineno})" for f in frames[:1])
            what = f"raised {error!r:.300}{where}".replace("\n", " ")
            remedy = _LACKING if isinstance(error, KeyError) else _EVERYWHERE
            raise InputError(f"{what}\n{remedy}") from error
        paired = isinstance(answer, tuple | list) and len(answer) == 2
        value, slopes = answer if paired else (answer, None)
        if value is None:
            return None
        if not (_is_finite(value) and isinstance(slopes, Mapping | None)):
            raise InputError(f"returned {answer!r:.80}".replace("\n", " ") + f"\n{_RETURNS}")
        if not slopes:
            return Reply(self.sign * float(value))
        subgradient = np.zeros(len(x))
        for name, (place, _) in self.variables.items():
            subgradient[place] = self._slope(name, slopes[name]) if name in slopes else math.nan
        if others := set(slopes) - set(self.variables) - set(self.values):
            raise InputError(
                f"returned a subgradient for {listed(sorted(map(repr, others)))}\n"
                f"The decision's names are {listed(self.variables)}."
            )
        return Reply(self.sign * float(value), subgradient)

    def _slope(self, name: str, slope: Any) -> float:
        if not _is_finite(slope):
            raise InputError(f"returned the subgradient {slope!r:.40} in {name}\n{_RETURNS}")
        return self.sign * float(slope)


def _by_name(places: Mapping[str, tuple[int, bool]], array: Array) -> dict[str, Any]:
    own = array.tolist()
    return {
        name: int(own[k]) if integer and own[k] % 1 == 0 else own[k]
        for name, (k, integer) in places.items()
    }


def _is_finite(value: Any) -> bool:
    """Whether it is one number, of any library. Text is none, even if it looks like one."""
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        real = not (isinstance(value, str | bytes) or np.iscomplexobj(value) or np.ndim(value))
        return real and math.isfinite(value)
    return False
