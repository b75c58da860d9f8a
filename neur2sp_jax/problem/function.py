"""A recourse without matrices: a function that is called with a decision and a scenario."""

import contextlib
import sys
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import listed
from neur2sp_jax.problem.recourse import Recourse

_OF_MATRICES = {*(field.name for field in fields(Recourse)), "realise", "relaxed", "positions"}


class Reply(NamedTuple):
    """What one call gave, in minimising form.

    Attributes:
        cost: `inf` means no recourse, `-inf` an unbounded one, and NaN a failed solve.
        subgradient: In the decision. An entry that is not known is NaN.
        plan: The second-stage variables, if there are any.
        bound: A proved lower bound, if the solve stopped before it reached `cost`.
    """

    cost: float
    subgradient: Array | None = None
    plan: Array | None = None
    bound: float | None = None
    solver: str = ""


@dataclass(frozen=True, eq=False)
class FunctionRecourse:
    """`call(x, scenario)` gives a `Reply`, or `None` if there is no recourse.

    It raises `SolverError` for a pair that it could not solve, and `InputError` for a fault that
    must end the work. It may have a method `release`, which frees solver models, and `modules`, the
    user's own modules whose code must travel with it to a worker.

    Attributes:
        has_duals: Whether the cost is proved convex, and every reply has a subgradient.
        time_limit: The seconds that one call may take.
        source: What `call` is to the user, for messages.
        audited: Whether a few calls are made twice, to find a function that is not repeatable.
        names, scenario_names, plan_size: `function_problem` fills these in.
    """

    call: Callable[[Array, Array], Reply | None]
    fingerprint: str
    has_duals: bool = False
    time_limit: float | None = None
    source: str = "the model"
    audited: bool = False
    names: tuple[str, ...] = ()
    scenario_names: tuple[str, ...] = ()
    plan_size: int = 0

    has_matrices = has_basis = polyhedral = quadratic = False
    fixed_cost, least_rate = 0.0, float("inf")

    @property
    def rounded_fingerprint(self) -> str:
        """A function has no numbers to round."""
        return self.fingerprint

    @property
    def continuous(self) -> bool:
        """Whether it is known to have no integer variables."""
        return self.has_duals

    def __getattr__(self, name: str) -> Any:
        if name in _OF_MATRICES:
            raise self.refusal("This step")
        raise AttributeError(name)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self.portable())

    def refusal(self, what: str) -> InputError:
        """The error for something that only a recourse with matrices can do."""
        return InputError(
            f"{what} needs the matrices of a linear or quadratic second stage, and here only "
            f"{self.source} gives its cost. Use `fit` and `solve`, with `verify` or `improve` for "
            "a better decision, and `evaluate` for a confidence interval."
        )

    def describe(self, x: Array, scenario: Array) -> str:
        """A pair, for a message."""
        named = zip(self.names, x, strict=True), zip(self.scenario_names, scenario, strict=True)
        texts = (listed((f"{name}={value:.16g}" for name, value in own), 40) for own in named)
        return "for the decision ({}) in the scenario ({})".format(*texts)

    def portable(self) -> "FunctionRecourse":
        """The same, in a form that `pickle` takes even if `call` is a closure."""
        import cloudpickle

        if isinstance(self.call, PackedCall):
            return self
        # A worker that imported the user's module could find an older version of it, or none.
        with contextlib.suppress(Exception), contextlib.ExitStack() as stack:
            for name in set(getattr(self.call, "modules", ())) & set(sys.modules):
                cloudpickle.register_pickle_by_value(sys.modules[name])
                stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
            return replace(self, call=PackedCall(cloudpickle.dumps(self.call)))
        return replace(self, call=PackedCall(cloudpickle.dumps(self.call)))


@dataclass(frozen=True)
class PackedCall:
    """A `call` as this package pickled it, so that a worker can unpack it once and keep it."""

    packed: bytes

    def __call__(self, x: Array, scenario: Array) -> Reply | None:
        return self.unpacked()(x, scenario)

    def unpacked(self) -> Any:
        """A new copy of the function."""
        import cloudpickle

        return cloudpickle.loads(self.packed)
