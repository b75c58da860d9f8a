"""Lets a package offer names without importing their modules until they are used (PEP 562)."""

import importlib
import sys
from collections.abc import Callable, Mapping
from importlib.util import find_spec
from typing import Any


def on_demand(
    package: str, exports: Mapping[str, str]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """The package's `__getattr__` and `__dir__`. Its submodules can be reached as attributes too.

    `exports` gives each module, relative to the package, with its names between spaces. Editors
    cannot read that, so the package also imports the same names under `TYPE_CHECKING`.
    """
    homes = {name: module for module, names in exports.items() for name in names.split()}
    loaded = vars(sys.modules[package])

    def load(name: str) -> Any:
        if name in homes:
            loaded[name] = getattr(importlib.import_module(f"{package}.{homes[name]}"), name)
            return loaded[name]
        if name.isidentifier() and not name.startswith("_") and find_spec(f"{package}.{name}"):
            return importlib.import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return load, lambda: sorted({*loaded, *homes})
