"""Search spaces, and seeded random draws from them."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.text import read_text
from neur2sp_jax.learning.config import Config

Space: TypeAlias = Mapping[str, Any]
"""For each hyperparameter: a value, a list of choices, or `{"uniform" | "log_uniform": [low,
high]}` with an optional `"zero"`, the probability of drawing 0 instead."""

PAPER_SPACE: Space = {
    "batch_size": [16, 32, 64, 128],
    "learning_rate": {"uniform": [1e-5, 1e-1]},
    "l1": {"uniform": [1e-5, 1e-1], "zero": 0.25},
    "l2": {"uniform": [1e-5, 1e-1], "zero": 0.25},
    "optimizer": ["adam", "adagrad", "rmsprop"],
    "dropout": {"uniform": [0.0, 0.5]},
    "hidden": [64, 128, 256, 512],
    "embed1": [64, 128, 256, 512],
    "embed2": [16, 32, 64, 128],
    "embed3": [8, 16, 32, 64],
}


def draw_configs(space: Space, count: int, seed: int) -> tuple[Config, ...]:
    """`count` draws. The first ones are the same for any `count`, and for either head."""
    rng = np.random.default_rng([0x5EA2C4, seed])
    return tuple(
        Config.from_mapping({name: _draw(name, space[name], rng) for name in sorted(space)})
        for _ in range(count)
    )


def read_space(path: Path) -> dict[str, Any]:
    """Read a space, or one configuration, from a JSON object."""
    try:
        space = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}. Correct it.") from None
    if not isinstance(space, dict):
        raise InputError(f"{path} must hold a JSON object, with one key for each hyperparameter.")
    try:
        draw_configs(space, 50, 0)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return space


def _draw(name: str, rule: Any, rng: np.random.Generator) -> Any:
    position, coin = rng.random(2).tolist()
    if isinstance(rule, list | tuple) and rule:
        return rule[int(position * len(rule))]
    if not isinstance(rule, Mapping):
        return rule
    try:
        (kind,) = set(rule) - {"zero"}
        low, high = map(float, rule[kind])
        if kind not in ("uniform", "log_uniform") or not 0 <= high - low < math.inf:
            raise ValueError
        value = low + position * (high - low)
        if kind == "log_uniform":
            value = math.exp(math.log(low) + position * (math.log(high) - math.log(low)))
        value = 0.0 if coin < float(rule.get("zero", 0)) else value
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f'{name} must be a value, a list, {{"uniform": [low, high]}} or '
            '{"log_uniform": [low, high]} with low above 0. Both limits must be finite.'
        ) from None
    return round(value) if isinstance(getattr(Config, name, None), int) else value
