"""The paper's benchmark problems, as values of `TwoStageProblem`.

`instances` makes each one from its name. `configurations` has the paper's settings.
"""

from neur2sp_jax._base.lazy import on_demand

_RELEASED = "DEFAULT_INSTANCE_SEED MAX_PAIRS NAMES cflp find_benchmark invp random_sslp siplib_sslp"
__getattr__, __dir__ = on_demand(__name__, {"instances": _RELEASED})
