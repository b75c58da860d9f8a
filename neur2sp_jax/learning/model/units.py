"""Converts the paper's settings, which are for raw costs, to a network on standardised ones.

To fit labels of deviation `s`, each of the head's two layers needs weights `sqrt(s)` times as large
as for standardised labels, and the MSE is `s**2` times as large. The settings were published for
large costs, so `s` counts as at least 1.
"""

from dataclasses import replace

from neur2sp_jax.learning.config import Config, Training

RATE_CEILING = 0.01
"""What raw learning rates level off at. Larger steps switch most neurons off for good."""

_LEAST_HEAD_SCALE = 0.01  # From less, an ICNN's softplus weights take too many steps to grow.


def standardised(config: Config, training: Training, label_deviation: float) -> Config:
    """The configuration with the rate and the penalties that training applies."""
    if not training.raw_units:
        return config
    rate, l1, l2, scale = config.learning_rate, config.l1, config.l2, max(label_deviation, 1.0)
    rate /= 1 + rate / RATE_CEILING
    return replace(config, learning_rate=rate, l1=l1 / scale**1.5, l2=l2 / scale)


def head_scale(training: Training, label_deviation: float) -> float:
    """The factor on a head's first weights that makes them as small, beside the labels, as raw."""
    if not training.raw_units:
        return 1.0
    return max(_LEAST_HEAD_SCALE, max(label_deviation, 1.0) ** -0.5)
