"""Primal heuristics, which look for better decisions and prove nothing.

A new one is a `Heuristic` in a file of its own, and a line here.
"""

from neur2sp_jax.exact.heuristics.covering import Covering
from neur2sp_jax.exact.heuristics.diving import Diving
from neur2sp_jax.exact.heuristics.flips import Flips
from neur2sp_jax.exact.heuristics.lns import MasterLNS
from neur2sp_jax.exact.method import Heuristic

HEURISTICS: tuple[type[Heuristic], ...] = (MasterLNS, Diving, Flips, Covering)
"""In the order of their first turns."""
