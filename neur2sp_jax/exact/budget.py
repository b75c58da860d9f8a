"""What a search may spend: seconds, or counted work, which is the same on any machine."""

import math
import time
from dataclasses import dataclass, replace

from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.solvers import SolverOptions


class Meter:
    """Measures effort: in seconds if `timed`, or else in work, of which a unit takes about one."""

    def __init__(self, *, timed: bool = False) -> None:
        self.timed, self._work = timed, 0.0

    def read(self) -> float:
        """The effort so far, from an arbitrary start."""
        return time.time() if self.timed else self._work

    def charge(self, work: float) -> None:
        """Count work that was done."""
        self._work += work


@dataclass(frozen=True)
class Budget:
    """Lasts until its meter reads `end`."""

    meter: Meter
    end: float = math.inf

    @property
    def left(self) -> float:
        """The effort that remains."""
        return max(self.end - self.meter.read(), 0.0)

    def exhausted(self) -> bool:
        """Whether none remains."""
        return self.meter.read() >= self.end

    def within(self, effort: float) -> "Budget":
        """At most so much of it."""
        return Budget(self.meter, min(self.end, self.meter.read() + effort))

    def limits(self, options: SolverOptions, deadline: Deadline) -> tuple[SolverOptions, Deadline]:
        """The limits that give one MIP all that is left. Counted work is charged at once."""
        effort = self.left
        if self.meter.timed or effort == math.inf:
            return replace(options, work_limit=None), deadline.within(effort)
        self.meter.charge(effort)
        return replace(options, work_limit=float(f"{effort:.6g}")), deadline
