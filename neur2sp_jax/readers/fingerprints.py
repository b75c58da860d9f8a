"""Identifies a user's function by what its answers depend on, as far as that can be seen.

That is its source, and the user's other functions and the data that it reads. Whatever its code
writes to, such as a counter or a cache, is left out.
"""

import ast
import contextlib
import functools
import hashlib
import inspect
import numbers
import re
import sys
import sysconfig
import textwrap
from collections.abc import Mapping
from types import CodeType
from typing import Any

import numpy as np

_WRITES = {"append", "add", "extend", "update", "setdefault", "pop", "clear", "put", "write"}
_HOLD_DATA = {"types", "argparse", "collections", "datetime", "array", "scipy"}
"""The packages whose objects count by their contents. Others hold counters, handles or paths."""

_INSTALLED = re.compile(rf"{re.escape(sysconfig.get_path('stdlib'))}|.*-packages\b|<frozen")


def fingerprint_of(function: Any, *more: Any) -> tuple[str, frozenset[str]]:
    """A digest of `function` and `more` plain values, and the user's modules that it draws on."""
    state, modules, seen = hashlib.sha256(), set(), dict[int, Any]()
    waiting = [more, function, _source(function)]
    while waiting:
        thing = waiting.pop()
        if thing is None or isinstance(thing, numbers.Number | np.generic | str | bytes | range):
            state.update(ascii(thing.item() if isinstance(thing, np.generic) else thing).encode())
        elif id(thing) not in seen:
            seen[id(thing)] = thing  # It stays alive, so that no other object takes its id.
            waiting += [")", *_parts(thing), "("]
            if inspect.isfunction(thing) and _is_users(thing):
                modules.add(thing.__module__)
    return state.hexdigest()[:32], frozenset(modules)


def _parts(thing: Any) -> list[Any]:
    if isinstance(thing, Mapping):
        return list(thing.items())
    if isinstance(thing, list | tuple | set | frozenset):
        return list(thing) if isinstance(thing, list | tuple) else sorted(thing, key=repr)
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if inspect.ismethod(thing):
        return [thing.__func__, thing.__self__]
    if inspect.ismodule(thing):
        return [_source(thing)] if _is_users(thing) else []
    if inspect.isfunction(thing):
        return _of_function(thing) if _is_users(thing) else [vars(thing).get("__wrapped__")]
    if inspect.isclass(thing):
        own = {
            k: v for k, v in vars(thing).items() if k == "__call__" or not re.match("__|_abc", k)
        }
        return [*thing.__bases__, *_only_read(own, *own.values())] if _is_users(thing) else []
    kind, held = type(thing), getattr(thing, "__dict__", {})
    with contextlib.suppress(Exception):  # Not everything that offers its contents can give them.
        if hasattr(thing, "tocoo"):
            return [thing.shape, *thing.tocoo().coords, thing.tocoo().data]
        if hasattr(thing, "__array__"):
            array, axes = np.asarray(thing), [list(axis) for axis in getattr(thing, "axes", ())]
            return [array.tolist() if array.dtype == object else array.tobytes(), array.shape, axes]
        if kind.__module__.partition(".")[0] in _HOLD_DATA:
            parts = thing.__reduce_ex__(4)
            return [kind.__name__, *parts[1:3], *(list(items or ()) for items in parts[3:5])]
    if _is_users(kind):
        return [kind, *_only_read(held, *vars(kind).values())]
    return [held.get("__wrapped__")]


def _of_function(function: Any) -> list[Any]:
    """Lambdas can share a line, and some functions have no source, so those add their bytecode."""
    source, codes, named = _source(function), [function.__code__], dict[str, Any]()
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
        named |= {k: function.__globals__[k] for k in code.co_names if k in function.__globals__}
    for name, cell in zip(codes[0].co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The variable has no value yet.
            named[name] = cell.cell_contents
    compiled = [(code.co_code, code.co_consts, code.co_names) for code in codes]
    text = source if source and function.__name__ != "<lambda>" else compiled
    return [text, function.__defaults__, function.__kwdefaults__, *_only_read(named, function)]


def _only_read(named: Mapping[str, Any], *functions: Any) -> list[Any]:
    """The values of those names, of variables or of attributes, that no function writes to."""
    targets, written = list[ast.AST](), set[str]()
    for function in filter(inspect.isfunction, functions):
        with contextlib.suppress(SyntaxError):  # A lambda's lines may be part of a statement.
            for node in ast.walk(ast.parse(textwrap.dedent(_source(function)))):
                match node:
                    case ast.Global(names) | ast.Nonlocal(names):
                        written.update(names)
                    case ast.AugAssign(target) | ast.Subscript(target, ctx=ast.Store()):
                        targets.append(target)
                    case ast.Call(ast.Attribute(target, method)) if method in _WRITES:
                        targets.append(target)
    written.update(getattr(one, "id", None) or getattr(one, "attr", "") for one in targets)
    return [named[name] for name in sorted(named) if name not in written]


def _source(thing: Any) -> str:
    try:
        return inspect.getsource(thing)
    except (OSError, TypeError):
        return ""


def _is_users(thing: Any) -> bool:
    """Whether a function, a class or a module is not part of Python or of an installed package."""
    if inspect.isfunction(thing):
        return not _INSTALLED.match(thing.__code__.co_filename)
    module = thing if inspect.ismodule(thing) else sys.modules.get(thing.__module__)
    if module is None or module.__name__ == "__main__":
        return True
    return not _INSTALLED.match(getattr(module, "__file__", None) or "<frozen")
