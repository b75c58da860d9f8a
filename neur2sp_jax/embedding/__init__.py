"""The surrogate and its LP and MIP formulations. Needs only numpy and scipy, and a solver."""

from neur2sp_jax.embedding.builder import formulate
from neur2sp_jax.embedding.domain import ExtrapolationWarning
from neur2sp_jax.embedding.gurobi import SurrogateConstraints, add_surrogate
from neur2sp_jax.embedding.rows import Formulation
from neur2sp_jax.embedding.surrogate import Surrogate, load_surrogate

__all__ = [
    "ExtrapolationWarning",
    "Formulation",
    "Surrogate",
    "SurrogateConstraints",
    "add_surrogate",
    "formulate",
    "load_surrogate",
]
