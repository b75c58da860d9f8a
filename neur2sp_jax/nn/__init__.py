"""The paper's network as Flax modules, for those who train their own. The sweep trains them too."""

from neur2sp_jax.nn.exporting import export
from neur2sp_jax.nn.modules import ICNN, DeepSets

__all__ = ["ICNN", "DeepSets", "export"]
