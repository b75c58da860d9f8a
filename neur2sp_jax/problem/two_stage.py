"""The one problem type, and its elastic form for a recourse that is not complete."""

import copy
import html
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, as_integer, as_sparse, as_vector
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import listed
from neur2sp_jax.problem.contextual.growing import with_rows
from neur2sp_jax.problem.contextual.known import (
    Known,
    array_derivation,
    by_stage,
    known_names,
    some,
    wanted_names,
)
from neur2sp_jax.problem.contextual.state import as_state, history_with_state, state_columns
from neur2sp_jax.problem.function import FunctionRecourse
from neur2sp_jax.problem.hessians import cost_at, require_convex
from neur2sp_jax.problem.random_entries import RandomEntry, index_entries
from neur2sp_jax.problem.recourse import Recourse, make_recourse
from neur2sp_jax.problem.risk import NEUTRAL, CVaR, as_risk
from neur2sp_jax.problem.scenarios.as_distribution import as_distribution
from neur2sp_jax.problem.scenarios.derivation import Derivation, Derived
from neur2sp_jax.problem.scenarios.distributions import Discrete, Distribution
from neur2sp_jax.problem.scenarios.sets import ScenarioSet, as_scenarios
from neur2sp_jax.problem.stage import AUXILIARY, Auxiliary, Stage, with_variables
from neur2sp_jax.tables.schema import PLAIN, Schema
from neur2sp_jax.tables.sources.files import MAX_ARRAY_VALUES
from neur2sp_jax.tables.vectors import named_vector

MAX_OWN_SCENARIOS = 10_000
DEFAULT_SAMPLE = 100
_ON_TERM = 1e-5  # A result may miss its term by this much, as a decision from a file does.
_TEST_STREAM = 0x7E57  # Keeps test sets apart from every stream that training draws on.
_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class TwoStageProblem:
    """Minimise (or maximise) `constant + first.cost @ x + E[Q(x, scenario)]`.

    `Q` optimises `second.cost @ y` subject to
    `second.row_lower <= technology @ x + second.matrix @ y <= second.row_upper`.
    Either stage's `hessian` adds a convex quadratic cost.

    Args:
        first, second: The two stages, with costs in the user's sign.
        technology: The first-stage variables' coefficients in the second-stage rows. For
            a recourse without matrices, `from_function` puts the function here.
        random: The entries that a scenario sets.
        distribution: What a fit draws its scenarios from. A table (a `ScenarioSet`, an array, a
            frame, a dictionary of columns, a list of dictionaries or a path); a frozen scipy
            distribution, or a dictionary of them by name; or a function of a
            `numpy.random.Generator`: `f(rng)` for one scenario or `f(rng, count)` for many.
        test_sets: `f(size, index)` for a benchmark's published test sets.
        slack_columns: How many of the last second-stage variables `with_slack` added.
        derivation: Converts the user's values to the random values, where those differ. The
            distribution and every table are then given in the user's values.
        risk: The `CVaR` that is optimised unless a call gives another.
        known: The columns of the distribution that are revealed before deciding. Their entries may
            also name a row, a cost or a bound of the first stage, and a pure feature needs none.
            `first` then has the loosest limits of the history, and `given` has a day's own.
        state: Each value that the last period left, and the variable, of either stage, that gives
            the next period's. These values are known, and the history need not record them. Its
            rows are then consecutive periods.
        discount: What the next period's cost is worth now. 1 asks for the least long-run mean.

    Inside the package a *cost* is always minimised and leaves out `constant`; an *objective* is
    in the user's sign and includes it. `objective` converts.
    """

    first: Stage
    second: Stage
    technology: Sparse
    random: tuple[RandomEntry, ...]
    distribution: Distribution
    maximize: bool
    constant: float
    name: str
    test_sets: Callable[[int, int], ScenarioSet] | None
    slack_columns: int
    derivation: Derivation | None
    risk: CVaR
    known: Known | None
    state: Mapping[str, str]
    discount: float
    scenario_names: tuple[str, ...] = field(init=False)
    recourse: Recourse = field(init=False)
    source: Mapping[str, Any] | None = field(init=False)
    """The arguments of `load_problem` that gave this problem. A changed copy has none."""
    _usual_first: Stage | None = field(default=None, init=False)  # Of the problem behind a day.

    def __init__(
        self,
        first: Stage,
        second: Stage,
        technology: Any,
        random: Sequence[RandomEntry],
        distribution: Any,
        *,
        maximize: bool = False,
        constant: float = 0.0,
        name: str = "problem",
        test_sets: Callable[[int, int], ScenarioSet] | None = None,
        slack_columns: int = 0,
        derivation: Derivation | None = None,
        risk: CVaR = NEUTRAL,
        known: Any = None,
        state: Mapping[str, str] | None = None,
        discount: float = 1.0,
    ) -> None:
        first, second = _named(first, "x", "a"), _named(second, "y", "r")
        function = technology if isinstance(technology, FunctionRecourse) else None
        linking: Any = function or _linking(technology, first, second)
        entries = tuple(random) if isinstance(random, Iterable) else (random,)
        for entry in entries:
            if not isinstance(entry, RandomEntry):
                raise InputError(f"{entry!r:.80} must be a RandomEntry.")
        known, revealed = some(known), tuple[str, ...]()
        state, discount = as_state(state, discount)
        if state and function:
            raise function.refusal("A `state`")
        if state:
            state_columns(state, (*first.own_names, *second.own_names))
        if state and derivation is None:
            known, start = wanted_names(known, state), dict.fromkeys(state, 0.0)
            derivation, distribution = array_derivation(known, entries, distribution, state)
            distribution = history_with_state(distribution, derivation.names, start)
        if known is not None and not isinstance(known, Known):
            if derivation is None:
                derivation, distribution = array_derivation(known, entries, distribution)
            revealed = known_names(known, derivation.names, state)
        entries, early = by_stage(entries, first, second, revealed, derivation)
        names, targets = index_entries(entries, first, second)
        convert = derivation.distribution if derivation else as_distribution
        distribution = convert(distribution, names)
        if derivation and revealed:
            known = Known.of(revealed, early, first, distribution, state, derivation.schema)
            first = known.usual_stage(first, derivation)
        elif known is not None:
            known = known.following(distribution)
        _require_convex(first, sign := -1 if maximize else 1)
        vars(self).update(
            first=first,
            second=second,
            technology=linking,
            random=entries,
            distribution=distribution,
            maximize=bool(maximize),
            constant=float(as_vector(constant, 1, "constant")[0]),
            name=str(name),
            test_sets=test_sets,
            slack_columns=slack_columns,
            derivation=derivation,
            risk=as_risk(risk),
            known=known,
            state=state,
            discount=discount,
            scenario_names=names,
            recourse=function
            or make_recourse(first, second, linking, targets, sign, slack_columns),
            source=None,
        )

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """A problem that was pickled before there were states has none."""
        vars(self).update({"state": {}, "discount": 1.0} | fields)

    def __repr__(self) -> str:
        later = f"{self.second.size} second-stage variables"
        later = later if self.recourse.has_matrices else "a recourse without matrices"
        return (
            f"<TwoStageProblem {self.name!r}: {self.first.size} first-stage variables, "
            f"{later}, {len(self.scenario_names)} random values>"
        )

    def _repr_html_(self) -> str:
        """A small table, for a notebook."""

        def counted(names: Sequence[str]) -> str:
            return f"{len(names):,}: {listed(names)}"

        def described(stage: Stage) -> str:
            return f"{counted(stage.names)} ({stage.integer.sum():,} integer; {stage.rows:,} rows)"

        outcomes = self.distribution.outcomes or np.inf
        facts = {
            "Sense": "maximise" if self.maximize else "minimise",
            "First-stage variables": described(self.first),
            **({"Second-stage variables": described(self.second)} if self.second.own.any() else {}),
            "Random values": counted(self.input_names),
            **({"Known before deciding": counted(self.known.names)} if self.known else {}),
            **({"Carried over": counted(list(self.state))} if self.state else {}),
            "Scenarios": f"{outcomes:,}" if outcomes < 1e15 else "drawn from the distribution",
        }
        rows = "".join(f"<tr><th>{k}</th><td>{html.escape(v)}</td></tr>" for k, v in facts.items())
        return f"<table><caption>{html.escape(self.name)}</caption>{rows}</table>"

    @property
    def input_names(self) -> tuple[str, ...]:
        """The names of the values in the user's tables."""
        return self.derivation.open_names if self.derivation else self.scenario_names

    @property
    def schema(self) -> Schema:
        """How tables of its days are read: their words, dates and unneeded columns."""
        return self.derivation.schema if self.derivation else PLAIN

    @property
    def sign(self) -> int:
        """1 when minimising and -1 when maximising."""
        return -1 if self.maximize else 1

    @property
    def first_cost(self) -> Array:
        """The first stage's linear costs in minimising form. A point's is `first_stage_cost`."""
        return self.sign * self.first.cost

    def first_stage_cost(self, x: Array) -> Array:
        """What decisions `(..., n)` cost now, in minimising form."""
        return cost_at(self.first_cost, self.first.convex_hessian, x)

    @property
    def quadratic(self) -> bool:
        """Whether either stage has a quadratic cost."""
        return self.first.hessian is not None or self.recourse.quadratic

    def objective(self, cost: float) -> float:
        """The user's objective for a minimised total cost."""
        return float(self.sign * cost + self.constant)

    def sample(self, rng: np.random.Generator, count: int) -> ScenarioSet:
        """Draw `count` equally likely scenarios."""
        drawn = self.distribution.sample_set(rng, self._count(count))
        return as_scenarios(drawn, self.scenario_names, what="distribution").as_drawn()

    def test_set(self, size: int, index: int = 0) -> ScenarioSet:
        """Reproducible test set number `index`, which training never draws on."""
        size, index = self._count(size), as_integer(index, "The test set's index")
        if not 0 <= index < 2**31:
            raise InputError(f"The test set's index is {index}; expected 0 to {2**31 - 1}.")
        if self.test_sets is not None:
            return self.test_sets(size, index)
        return self.sample(np.random.default_rng([_TEST_STREAM, size, index]), size)

    def own_scenarios(self) -> ScenarioSet | None:
        """Every outcome of the distribution, if there are at most 10,000."""
        outcomes = self.distribution.outcomes
        if outcomes is None or outcomes > MAX_OWN_SCENARIOS:
            return None
        return self.distribution.support()

    def scenario_set(
        self, scenarios: Any = None, decimal: str | None = None, ignore: Any = ()
    ) -> ScenarioSet:
        """Read and `audit` scenarios. `None` means the problem's own, or else test set 100:0."""
        if scenarios is None:
            chosen = self.own_scenarios() or self.test_set(DEFAULT_SAMPLE)
        else:
            chosen = self.read(scenarios, decimal, ignore)
        self.audit(chosen)
        return chosen

    def read(self, scenarios: Any, decimal: str | None = None, ignore: Any = ()) -> ScenarioSet:
        """Any table of the user's values, as scenarios of this problem."""
        read = self.derivation.scenarios if self.derivation else as_scenarios
        return read(scenarios, self.scenario_names, decimal, ignore)

    def audit(self, scenarios: ScenarioSet) -> tuple[str, ...]:
        """Check scenarios against the models that the builder makes for them, if there is one.

        Returns a note if only some of the scenarios were built.
        """
        derivation = self.derivation
        if derivation is None or derivation.audit is None:
            return ()
        own = scenarios.given or (scenarios if derivation.names == self.scenario_names else None)
        count = 0 if own is None else derivation.audit.check(own.values, scenarios.drawn)
        if own is None or count == len(own):
            return ()
        return (
            f"{count:,} of the {len(own):,} scenarios were checked by building their models. The "
            "others are taken to follow the same pattern; from_builder(check='all') builds each.",
        )

    def given(self, known: Any, decimal: str | None = None, ignore: Any = ()) -> "TwoStageProblem":
        """Today's problem: its own first stage, and scenarios conditional on its known values."""
        if self.known is not None:
            return self.on_day(self.known.read(known, decimal, ignore))
        if known is None:
            return self
        raise InputError(
            f"known was given, but {self.name} has no known values. Name their columns with "
            "known=[...] where the problem is made."
        )

    def extended(
        self, rows: Any, decimal: str | None = None, ignore: Any = ()
    ) -> "TwoStageProblem":
        """The problem with further `rows` at the end of its history: a table, or one mapping."""
        return with_rows(self, rows, decimal, ignore)

    def on_day(self, today: Array, without: int | None = None) -> "TwoStageProblem":
        """`given`, for values in the order of `known.names`. A past day may be left out."""
        known, derivation = self.known, self.derivation
        assert known is not None and derivation is not None
        scenarios, _ = known.scenarios(today, without)
        inputs = known.first_inputs(derivation, scenarios.values[:1])
        names, values = (*known.names, *known.inputs), [*today.tolist(), *inputs[0].tolist()]
        derivation = replace(derivation, today=dict(zip(names, values, strict=True)))
        day = copy.copy(self)  # It shares `recourse`, and whatever that has worked out.
        vars(day).update(
            first=known.stage(self.first, inputs),
            distribution=Derived(Discrete(scenarios), derivation, self.scenario_names),
            derivation=derivation,
            known=None,
            test_sets=None,
            _usual_first=self.first,
        )
        _require_convex(day.first, self.sign)
        return day

    def decision(self, x: Any, decimal: str | None = None, ignore: Any = ()) -> Array:
        """Check that `x` is a feasible first-stage decision, and return it as an array.

        A `Solution`, a dictionary, a series, a frame or a file is read by name.
        """
        point = named_vector(x, self.first.names, "The decision", decimal, ignore)
        if point.shape != (self.first.size,):
            raise InputError(
                f"The decision has shape {point.shape}; expected {self.first.size} values, "
                "one for each first-stage variable."
            )
        if violation := self.first.violation(point):
            raise InputError(f"The decision is infeasible: {violation}. Correct it.")
        attained = self.first.attained(point)
        for k in np.flatnonzero(~np.isclose(point, attained, _ON_TERM, _ON_TERM))[:1]:
            raise InputError(
                f"The decision is infeasible: {self.first.names[k]} = {point[k]:g} must equal the "
                f"term that defines it, which is {attained[k] + 0.0:g}. Correct it."
            )
        return self.first.snapped(point)

    def require_matrices(self, what: str) -> None:
        """Refuse `what`, such as a proof, if the recourse is a function."""
        if isinstance(self.recourse, FunctionRecourse):
            raise self.recourse.refusal(what)

    def _count(self, count: int) -> int:
        count = as_integer(count, "The number of scenarios")
        most = MAX_ARRAY_VALUES // len(self.scenario_names)
        if not 1 <= count <= most:
            raise InputError(f"Cannot draw {count:,} scenarios; ask for 1 to {most:,}.")
        return count


def function_problem(
    first: Stage,
    recourse: FunctionRecourse,
    names: Sequence[str],
    distribution: Any,
    *,
    plan_names: Sequence[str] = (),
    entries: Sequence[RandomEntry] = (),
    **options: Any,
) -> TwoStageProblem:
    """The problem whose `recourse` is called with the random values `names`.

    Its second stage only names the variables of a reply's plan. `entries` let known values set the
    first stage, and `options` are the keywords of `TwoStageProblem`.
    """
    first, columns = _named(first, "x", "a"), tuple(plan_names) or (f"{AUXILIARY}no_plan",)
    second = Stage(np.zeros(len(columns)), names=columns, auxiliary=Auxiliary.marked(columns, ()))
    recourse = replace(
        recourse, names=first.names, scenario_names=tuple(names), plan_size=len(columns)
    )
    idle = [RandomEntry(name, "cost", column=0, scale=0.0) for name in names]
    return TwoStageProblem(first, second, recourse, [*idle, *entries], distribution, **options)


def _linking(technology: Any, first: Stage, second: Stage) -> Sparse:
    linking = as_sparse(technology, first.size, "technology")
    if linking.shape[0] != second.rows:
        raise InputError(
            f"technology has {linking.shape[0]} rows; expected {second.rows}, "
            "one for each second-stage row."
        )
    return linking


def _require_convex(first: Stage, sign: int) -> None:
    if first.hessian is not None:
        require_convex(sign * first.hessian, first.names)


def _named(stage: Stage, column: str, row: str) -> Stage:
    if not isinstance(stage, Stage):
        raise InputError(f"Each stage must be a Stage, not {type(stage).__name__}.")
    return replace(
        stage,
        names=stage.names or tuple(f"{column}{i}" for i in range(stage.size)),
        row_names=stage.row_names or tuple(f"{row}{i}" for i in range(stage.rows)),
    )


def with_slack(problem: TwoStageProblem, penalty: float) -> TwoStageProblem:
    """Let each second-stage constraint be violated at a cost of `penalty` per unit.

    Bounds still hold, and so do the rows that define a logical or piecewise term.
    """
    problem.require_matrices("`with_slack`")
    if not 0 < penalty < np.inf:
        raise InputError(f"The slack penalty is {penalty}. Give a positive, finite cost per unit.")
    second, recourse = problem.second, problem.recourse
    if limited := second.auxiliary.limited:
        message = (
            f"A logical term takes its big-M for {listed(sorted(limited))} from second-stage "
            "constraints, and slack cannot lift that limit. Give each a bound of its own."
        )
        if limited.intersection(problem.first.names):  # Some decisions would still be infeasible.
            raise InputError(message)
        _log.warning("%s", message)
    limits = (recourse.row_lower, recourse.row_upper)
    short, over = (np.flatnonzero(np.isfinite(rhs) & second.own_rows) for rhs in limits)
    count = len(short) + len(over)
    signs = np.repeat([1.0, -1.0], [len(short), len(over)])
    slack = sp.csr_array((signs, (np.append(short, over), np.arange(count))), (second.rows, count))
    names = [f"_slack{second.size + i}" for i in range(count)]
    return replace(
        problem,
        second=with_variables(second, names, problem.sign * penalty, 0.0, np.inf, slack),
        slack_columns=problem.slack_columns + count,
        name=f"{problem.name}_elastic",
    )
