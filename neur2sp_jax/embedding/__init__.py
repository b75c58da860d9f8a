"""A fitted surrogate, and its place in an optimisation model.

`surrogate` is the network and its file, and `formulations` writes it as rows. Both need only numpy
and scipy, and solve nothing. `formulate` and `add_surrogate` are the entry points for a user's own
model. They alone may call on `minimise`, which is loaded only then.
"""

from neur2sp_jax.embedding.builder import formulate
from neur2sp_jax.embedding.formulations.rows import Formulation
from neur2sp_jax.embedding.gurobi import SurrogateConstraints, add_surrogate
from neur2sp_jax.embedding.surrogate.domain import ExtrapolationWarning
from neur2sp_jax.embedding.surrogate.file import Surrogate, load_surrogate

__all__ = [
    "ExtrapolationWarning",
    "Formulation",
    "Surrogate",
    "SurrogateConstraints",
    "add_surrogate",
    "formulate",
    "load_surrogate",
]
