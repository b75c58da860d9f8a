"""What training sees of a dataset."""

from dataclasses import dataclass
from functools import cached_property

from neur2sp_jax.arrays import Array, digest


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
        decision_slopes: `(N, n)` gradients of the label, or `None`. Sets of one only.
        scenario_slopes: `(N, d)`, likewise.
    """

    decisions: Array
    scenarios: Array
    offsets: Array
    labels: Array
    censored: Array
    validation: Array
    decision_slopes: Array | None = None
    scenario_slopes: Array | None = None

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def fingerprint(self) -> str:
        """Changes whenever the data do."""
        slopes = [part for part in (self.decision_slopes, self.scenario_slopes) if part is not None]
        inputs = (self.decisions, self.scenarios, self.offsets)
        return digest(*inputs, self.labels, self.censored, self.validation, *slopes)
