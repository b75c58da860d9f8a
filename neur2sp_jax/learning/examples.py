"""What training sees of a dataset."""

from dataclasses import dataclass, fields
from functools import cached_property

from neur2sp_jax._base.arrays import Array, digest


@dataclass(frozen=True, eq=False)
class Examples:
    """`N` supervised samples in raw units, each a decision with a set of equally likely scenarios.

    Attributes:
        decisions: `(N, n)`.
        scenarios: `(R, d)`, all sets end to end, without padding.
        offsets: `(N + 1,)`. Sample `i` owns `scenarios[offsets[i]:offsets[i + 1]]`.
        labels: `(N,)`, the mean recourse cost over the sample's scenarios.
        censored: `(N,)`. Where true, the label is only a floor: a higher prediction is no error.
        validation: `(N,)`. Where true, the sample is held out.
        decision_slopes: `(N, n)` subgradients of the label, or `None`. Sets of one only.
        scenario_slopes: `(N, d)`, likewise. It may be `None` when `decision_slopes` is not.
        inputs: The decision's columns that a network reads. `None` is all of them.
        source: For computed labels, a digest of what they came from. It stands for them, as their
            last digits vary with the machine and its number of threads.
    """

    decisions: Array
    scenarios: Array
    offsets: Array
    labels: Array
    censored: Array
    validation: Array
    decision_slopes: Array | None = None
    scenario_slopes: Array | None = None
    inputs: Array | None = None
    source: str | None = None

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def fingerprint(self) -> str:
        """Changes whenever the data do."""
        parts = (getattr(self, field.name) for field in fields(self))
        return self.source or digest(*(part for part in parts if part is not None))
