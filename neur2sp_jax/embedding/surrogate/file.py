"""The surrogate: a network with what is needed to use it safely, and its `.npz` file."""

import functools
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, as_floats
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import PathLike, read_npz, write_npz
from neur2sp_jax._base.tolerances import ROUNDING
from neur2sp_jax.embedding.surrogate.domain import (
    Domain,
    ExtrapolationWarning,
    ScenarioRange,
    TrustRegion,
)
from neur2sp_jax.embedding.surrogate.maxout import Maxout
from neur2sp_jax.embedding.surrogate.network import Dense, Encoder, HeadLayer, Network

if TYPE_CHECKING:  # Importing the builder loads neither these nor the table code.
    from neur2sp_jax.problem import ScenarioSet, TwoStageProblem
    from neur2sp_jax.problem.feasibility_cuts import FeasibilityCuts

FORMAT_VERSION = 4
"""Version 2 adds `pool`, `feasibility` and `first_cost`, 3 `maxout` and `trust`, and
4 `first_limits`, `state` and `period`."""
MAX_BYTES = 512 << 20
FILE_NAME = "surrogate.npz"


@dataclass(frozen=True, eq=False, repr=False)
class Surrogate:
    """A learned expected recourse cost.

    Attributes:
        names: The first-stage variables, in input order.
        scenario_names: The random values, in input order.
        fingerprint: Identifies the recourse problem that was learned.
        maximize: Whether that problem maximises. The network itself always predicts a cost.
        domain: Where decisions are kept, if anywhere: a box, a hull or a trust region. It covers
            only variables that the network or a feasibility cut reads.
        scenario_range: What the training scenarios covered.
        info: How it was fitted, such as `recourse_solves` and `expected_excess`.
        pool: Good decisions, `(P, n)`, that the fit found.
        feasibility: Feasibility cuts, if the fit met a decision without a recourse.
        first_cost: The first-stage costs, in minimising form, for which the pool was good.
        first_limits: A summary of that first stage's bounds and rows, by which a change is noticed.
        state: For a cost-to-go, the problem's `state`. `names` are then the variables that give
            the next state, and the network predicts the discounted cost of all later periods.
        period: For a cost-to-go whose periods are large, a surrogate of their recourse with it.
    """

    network: Network
    names: tuple[str, ...]
    scenario_names: tuple[str, ...]
    fingerprint: str
    maximize: bool = False
    domain: Domain | None = None
    scenario_range: ScenarioRange | None = None
    info: Mapping[str, Any] = field(default_factory=dict)
    pool: Array | None = None
    feasibility: "FeasibilityCuts | None" = None
    first_cost: Array | None = None
    first_limits: Array | None = None
    state: Mapping[str, str] = field(default_factory=dict)
    period: "Surrogate | None" = None

    def __post_init__(self) -> None:
        sizes = (self.network.decision_size, self.network.scenario_size)
        if (len(self.names), len(self.scenario_names)) != sizes:
            raise InputError(f"The surrogate's names do not match its input sizes {sizes}.")
        if self.domain is not None:
            read = self.network.reads
            if cuts := self.feasibility:
                read[np.append(cuts.decision.nonzero()[1], cuts.places[:, 1])] = True
            object.__setattr__(self, "domain", self.domain.around(read))

    def __repr__(self) -> str:
        return f"<Surrogate: {self.made_of}; {self.network.pooling} pooling>"

    @property
    def made_of(self) -> str:
        """Its cuts, its trained neurons and its pool, in words."""
        network, parts = self.network, []
        if layer := network.maxout:
            units = _counted(len(layer.starts), "maxout unit")
            parts.append(f"{_counted(len(layer.constant), 'cut')} in {units}")
        widths = [layer.width for layer in network.layers[:-1]]
        trained = not layer or network.layers[-1].hidden.any()
        parts.append(f"{network.kind} {widths}" if trained else "no trained neurons")
        if self.pool is not None and len(self.pool):
            parts.append(_counted(len(self.pool), "stored decision"))
        return ", ".join(parts)

    def predict(self, x: Any, scenarios: Any) -> Array:
        """The estimated expected recourse objective, in the user's sign, at `x`: `(..., n)`.

        A dictionary, series, `Solution` or frame (with one decision in each row) is read by name.
        """
        from neur2sp_jax.problem import as_scenarios
        from neur2sp_jax.tables.vectors import named_vector

        if hasattr(x, "columns"):
            points = as_scenarios(x, self.names, what="x").values
        else:
            points = named_vector(x, self.names, "x")
        self.require_width(points.shape[-1] if points.ndim else 1)
        contexts = self.network.contexts(self.scenario_set(scenarios))
        return (-1 if self.maximize else 1) * self.network.expected(points, *contexts)

    def scenario_set(self, scenarios: Any) -> "ScenarioSet":
        """Any table as the network's scenarios. A cost-to-go reads all of a day but its state."""
        from neur2sp_jax.problem import ScenarioSet, as_scenarios

        if self.state and isinstance(scenarios, ScenarioSet):
            scenarios = scenarios.given or scenarios
        return as_scenarios(scenarios, self.scenario_names, ignore=list(self.state))

    def require_width(self, size: int) -> None:
        """Refuse a decision of the wrong size."""
        if size != len(self.names):
            raise InputError(
                f"The surrogate expects {len(self.names)} first-stage variables and was given "
                f"{size}. Pass them all, in the order of surrogate.names."
            )

    def require_problem(self, problem: "TwoStageProblem") -> None:
        """Refuse another recourse problem. First-stage costs and constraints may differ."""
        fitted = dict(self.state), self.info.get("discount")
        if self.state and fitted != (problem.state, problem.discount):
            raise InputError(
                f"This surrogate is a cost-to-go for the `state` {fitted[0]} with the `discount` "
                f"{fitted[1]}, and {problem.name} has {problem.state} and {problem.discount}. Give "
                "the problem those, or fit it again."
            )
        if self.maximize != problem.maximize or not self._learned(problem):
            from neur2sp_jax.problem.inspection import difference

            raise InputError(
                f"This surrogate was fitted to the recourse problem of "
                f"{self.info.get('problem', 'another problem')}, and that of {problem.name} is "
                f"different. {difference(problem, self.names, self.scenario_names, self.maximize)}"
            )

    def _learned(self, problem: "TwoStageProblem") -> bool:
        """Whether it was fitted to that problem's recourse, up to rounding."""
        own, rounded = problem.recourse, self.info.get("rounded_fingerprint")
        return self.fingerprint == own.fingerprint or rounded == own.rounded_fingerprint

    def repriced(self, problem: "TwoStageProblem") -> bool:
        """Whether `problem` is known to have other first-stage costs than those of the fit."""
        known = self.first_cost
        return known is not None and not np.allclose(
            known, problem.first_cost, rtol=ROUNDING, atol=0
        )

    def warn_if_outside(self, scenarios: "ScenarioSet") -> tuple[str, ...]:
        """Issue an `ExtrapolationWarning` for unfamiliar scenarios, and return its text."""
        seen = self.scenario_range
        complaint = seen.complaint(scenarios, self.scenario_names) if seen else None
        if complaint is None:
            return ()
        warnings.warn(complaint, ExtrapolationWarning, stacklevel=3)
        return (complaint,)

    def save(self, path: PathLike) -> None:
        """Write one versioned `.npz` file that numpy alone can read."""
        write_npz(path, "surrogate", FORMAT_VERSION, *self._stored())

    def _stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        network, encoder = self.network, self.network.encoder
        header: dict[str, Any] = {"kind": network.kind, "pooling": network.pooling}
        header |= {key: getattr(self, key) for key in _HEADER_FIELDS}
        parts: dict[str, Any] = {"linear": encoder.linear}
        parts["trust" if isinstance(self.domain, TrustRegion) else "domain"] = self.domain
        parts |= {"range": self.scenario_range, "feasibility": self.feasibility}
        parts |= {"maxout": network.maxout}
        stacks = {"psi1": encoder.psi1, "psi2": encoder.psi2, "head": network.layers}
        for name, layers in stacks.items():
            parts |= {f"{name}.{index}": layer for index, layer in enumerate(layers)}
        arrays = stored_parts(**parts)
        arrays |= {key: value for key in _ARRAY_FIELDS if (value := getattr(self, key)) is not None}
        if self.period is not None:
            header["period"], nested = self.period._stored()
            arrays |= {f"{_PERIOD}{key}": value for key, value in nested.items()}
        return header | ({"state": self.state} if self.state else {}), arrays


_HEADER_FIELDS = ("names", "scenario_names", "fingerprint", "maximize", "info")
_ARRAY_FIELDS = ("pool", "first_cost", "first_limits")
_PERIOD = "period."
_CSR = ("data", "indices", "indptr", "shape")


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def load_surrogate(path: PathLike) -> Surrogate:
    """Read a surrogate file, or the one in a work directory."""
    file = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
    return _restored(file, *read_npz(file, "surrogate", FORMAT_VERSION, MAX_BYTES))


def _restored(file: Path, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> Surrogate:
    from neur2sp_jax.embedding.surrogate.quality import Quality
    from neur2sp_jax.problem.feasibility_cuts import FeasibilityCuts

    nested = {k.removeprefix(_PERIOD): v for k, v in arrays.items() if k.startswith(_PERIOD)}
    part = functools.partial(read_part, arrays)

    def layers(name: str, kind: Any) -> Iterator[Any]:
        for index in range(len(arrays)):
            if (layer := part(f"{name}.{index}", kind)) is None:
                return
            yield layer

    try:
        psi1, psi2 = tuple(layers("psi1", Dense)), tuple(layers("psi2", Dense))
        encoder = Encoder(psi1, psi2, part("linear", Dense))
        head, maxout = tuple(layers("head", HeadLayer)), part("maxout", Maxout)
        surrogate = Surrogate(
            Network(header["kind"], header["pooling"], encoder, head, maxout),
            tuple(map(str, header["names"])),
            tuple(map(str, header["scenario_names"])),
            str(header["fingerprint"]),
            bool(header["maximize"]),
            part("trust", TrustRegion) or part("domain", Domain),
            part("range", ScenarioRange),
            dict(header["info"]),
            feasibility=part("feasibility", FeasibilityCuts),
            state=dict(header.get("state", {})),
            period=_restored(file, header["period"], nested) if nested else None,
            **{key: as_floats(arrays[key], key) for key in _ARRAY_FIELDS if key in arrays},
        )
        _check_extents(surrogate)
        if quality := Quality.stored(surrogate.info):
            str(quality.warning), str(quality.payoff)  # Raises here if its figures are damaged.
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"{file} is damaged ({error}). Restore it, or fit it again.") from None
    return surrogate


def stored_parts(**parts: Any) -> dict[str, Array]:
    """Each field as `part.field`, or a matrix as four such arrays. A part may be `None`."""
    arrays: dict[str, Array] = {}
    for name, part in parts.items():
        for item in fields(part) if part is not None else ():
            key, value = f"{name}.{item.name}", getattr(part, item.name)
            if sp.issparse(value):
                arrays |= {f"{key}.{piece}": np.asarray(getattr(value, piece)) for piece in _CSR}
            elif value is not None:
                arrays[key] = value
    return arrays


def read_part(arrays: Mapping[str, Array], name: str, kind: Any) -> Any:
    """The part `name`, or `None` if there is none. A damaged one raises a built-in error."""
    own = [value for key, value in arrays.items() if key.startswith(f"{name}.")]
    if not all(np.isfinite(value).all() for value in own):
        raise ValueError(f"{name} holds a value that is not finite")
    if not own:
        return None
    keys = {item.name: f"{name}.{item.name}" for item in fields(kind)}
    for item in fields(kind):  # A matrix that may be `None` is then not stored.
        if item.default is None and f"{keys[item.name]}.indptr" not in arrays:
            del keys[item.name]
    return kind(**{field: _field(arrays, key) for field, key in keys.items()})


def _field(arrays: Mapping[str, Array], key: str) -> Any:
    if f"{key}.indptr" not in arrays:
        return arrays[key]
    *entries, shape = (arrays[f"{key}.{piece}"] for piece in _CSR)
    matrix = sp.csr_array(tuple(entries), tuple(shape))
    matrix.check_format()
    return matrix


def _check_extents(surrogate: Surrogate) -> None:
    if surrogate.state:
        float(surrogate.info["policy"]["cost_to_go"])  # Raises if it is missing.
        if (tuple(surrogate.state.values()), len(surrogate.network.layers)) != (surrogate.names, 2):
            raise ValueError("the state does not match the network")
    variables, values = len(surrogate.names), len(surrogate.scenario_names)
    if domain := surrogate.domain:
        chosen = np.zeros(variables)[domain.columns]
        if not chosen.shape == domain.lower.shape == domain.upper.shape == domain.points.shape[1:]:
            raise ValueError("the domain's arrays differ in size")
    if seen := surrogate.scenario_range:
        shapes = (seen.mean.shape, seen.deviation.shape, seen.lower.shape, seen.upper.shape)
        if shapes != ((values,), (values,), (values + 1,), (values + 1,)):
            raise ValueError("the scenario range has the wrong size")
    if isinstance(domain, TrustRegion):
        sizes: tuple = (domain.members.shape[1:], domain.prices.shape, domain.first_cost.shape)
        sizes += (domain.integer.shape, domain.matrix.shape[1:])
        if sizes != ((variables,),) * 5 or not len(domain.members) or (domain.prices < 0).any():
            raise ValueError("the trust region has the wrong size or a negative price")
        if domain.first_hessian is not None and domain.first_hessian.shape != (variables,) * 2:
            raise ValueError("the first stage's Hessian has the wrong size")
    if surrogate.pool is not None and surrogate.pool.shape[1:] != (variables,):
        raise ValueError("the pool has the wrong size")
    if surrogate.first_cost is not None and surrogate.first_cost.shape != (variables,):
        raise ValueError("the first-stage costs have the wrong size")
    if cuts := surrogate.feasibility:
        count, products = cuts.constant.size, cuts.products.size
        expected = ((count, variables), (count, values), (count,), (products, 3), (products,))
        if tuple(getattr(cuts, item.name).shape for item in fields(cuts)) != expected:
            raise ValueError("the feasibility cuts have the wrong size")
        np.ravel_multi_index(tuple(cuts.places.T), (max(count, 1), variables, values))
