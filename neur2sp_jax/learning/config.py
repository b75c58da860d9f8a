"""What a sweep varies, and what its members share."""

import dataclasses
import hashlib
import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from neur2sp_jax._base.errors import InputError
from neur2sp_jax.embedding.surrogate.network import ModelKind, Pooling

OPTIMIZERS = ("adam", "adagrad", "rmsprop")
MAX_SIZE = 65_536
EXECUTION = ("stacked", "deterministic", "full_precision")
"""The settings that say how a device computes. Like the device, they may change on resuming."""


class Widths(NamedTuple):
    """The head's hidden width, psi1's two widths, and the context's width."""

    hidden: Any
    embed1: Any
    embed2: Any
    embed3: Any

    @classmethod
    def holding(cls, several: Iterable["Widths"]) -> "Widths":
        """The least widths within which each of `several` fits."""
        return cls(*map(max, zip(*several, strict=True)))

    def holds(self, other: "Widths") -> bool:
        """Whether `other` fits within these widths."""
        return self.holding([self, other]) == self


@dataclass(frozen=True)
class Config:
    """One configuration: the paper's ten hyperparameters, the head's depth and a `slope_weight`.

    That is the weight of the labels' subgradients in the loss.
    """

    batch_size: int = 128
    learning_rate: float = 0.01
    l1: float = 0.0
    l2: float = 0.0
    optimizer: str = "adam"
    dropout: float = 0.0
    hidden: int = 64
    embed1: int = 64
    embed2: int = 32
    embed3: int = 16
    depth: int = 1
    slope_weight: float = 0.0

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, _checked(field, getattr(self, field.name)))
        if self.dropout >= 1 or self.learning_rate == 0:
            raise InputError("dropout must be below 1, and learning_rate above 0.")

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any]) -> "Config":
        """A configuration from named settings, with defaults for the rest."""
        known = [field.name for field in dataclasses.fields(cls)]
        for name in values:
            if name not in known:
                raise InputError(f"{name!r} is not a hyperparameter. Use {', '.join(known)}.")
        return cls(**values)

    @property
    def widths(self) -> Widths:
        """The four widths."""
        return Widths(self.hidden, self.embed1, self.embed2, self.embed3)

    def key(self, seed: int) -> int:
        """32 bits that seed the weights and dropout, wherever this configuration trains."""
        changed = {
            f.name: v for f in dataclasses.fields(self) if (v := getattr(self, f.name)) != f.default
        }
        text = repr((seed, sorted(changed.items())))
        return int.from_bytes(hashlib.sha256(text.encode()).digest()[:4], "little")


def _checked(field: dataclasses.Field, value: Any) -> Any:
    if field.name == "optimizer":
        if str(value).lower() not in OPTIMIZERS:
            raise InputError(f"Unknown optimizer {value!r}. Choose from {', '.join(OPTIMIZERS)}.")
        return value.lower()
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    number = real and 0 <= float(value) < math.inf
    if field.type is float and number:
        return float(value)
    if number and value == int(value) and 1 <= value <= MAX_SIZE:
        return int(value)
    wanted = "a number of at least 0" if field.type is float else f"an integer from 1 to {MAX_SIZE}"
    raise InputError(f"{field.name} is {value!r}; give {wanted}.")


@dataclass(frozen=True)
class Training:
    """The settings that all members of a sweep share. Labels and inputs are standardised.

    Attributes:
        huber: Where the squared loss turns linear, in standard deviations. `None` is plain MSE.
        cosine: Decay the learning rate to zero over `epochs`.
        linear_path: Add a linear map of the mean scenario to the context.
        raw_units: Take rates, penalties and first weights as the paper does, for raw labels.
            `model.units` converts them.
        halving: Stop the worst members early, and the last one when it stops improving.
        quota: About how many variables each first neuron may read. `None` is all of them. Such a
            sparse head starts from the labels' subgradients, and fits each entry of them.
        floor: Labels from this value up are floors: a higher prediction is no error.
        stacked: On a CPU, train as an accelerator does.
        deterministic: On a GPU, use kernels that give the same bits in every run.
        full_precision: On a GPU, multiply matrices in float32, and not in TF32.
    """

    model: ModelKind = "icnn"
    pooling: Pooling = "set"
    epochs: int = 2000
    seed: int = 0
    huber: float | None = None
    cosine: bool = False
    linear_path: bool = False
    raw_units: bool = True
    halving: bool = True
    validate_every: int = 10
    quota: int | None = None
    floor: float | None = None
    stacked: bool = False
    deterministic: bool = True
    full_precision: bool = True
