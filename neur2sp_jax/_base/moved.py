"""Keeps the module paths of earlier releases importable, since users' pickles name them."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_PACKAGE = "neur2sp_jax."
_MOVED = {
    "benchmarks": "readers.benchmarks",
    "deciding.plans": "deciding.results.plans",
    "deciding.solution": "deciding.results.solution",
    "errors": "_base.errors",
    "loading": "readers.loading",
    "problem.distributions": "problem.scenarios.distributions",
}


class _Forwarder:
    """An import finder and loader. Python asks it only about modules that it cannot find."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        moved = name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in _MOVED
        return ModuleSpec(name, self) if moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = _MOVED[module.__name__.removeprefix(_PACKAGE)]
        sys.modules[module.__name__] = importlib.import_module(_PACKAGE + home)


def keep_released_paths() -> None:
    sys.meta_path.append(_Forwarder())
