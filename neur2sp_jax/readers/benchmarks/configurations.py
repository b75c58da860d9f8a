"""The best configurations that the paper's random search found, for each problem and head."""

from typing import Any

from neur2sp_jax._base.errors import InputError

_FIELDS = ("batch_size", "learning_rate", "l1", "l2", "optimizer", "dropout")
_WIDTHS = ("hidden", "embed1", "embed2", "embed3")

_WIDE_ENCODER = (128, 0.00436, 0.09067, 0.02603, "adam", 0.04226, 512, 512, 64, 16)
_NARROW_ENCODER = (128, 0.08384, 0.03226, 0.07454, "rmsprop", 0.00238, 512, 64, 128, 8)
_INVP = (
    (32, 0.00768, 0.0, 0.0, "rmsprop", 0.07346, 256, 128, 64, 32),
    (128, 0.00433, 0.005, 0.00841, "adam", 0.04056, 128, 512, 128, 8),
)
_BEST = {  # ICNN, then ReLU.
    "cflp_10_10": (_WIDE_ENCODER, _WIDE_ENCODER),
    "cflp_25_25": (_NARROW_ENCODER, _NARROW_ENCODER),
    "cflp_50_50": (_NARROW_ENCODER, _NARROW_ENCODER),
    "sslp_5_25": (_NARROW_ENCODER, _NARROW_ENCODER),
    "sslp_15_45": (
        (16, 0.04383, 0.00976, 0.0, "rmsprop", 0.04066, 256, 128, 16, 32),
        (128, 0.09621, 0.02965, 0.0004, "adam", 0.01053, 128, 256, 64, 64),
    ),
    "sslp_10_50": ((16, 0.02639, 0.0012, 0.0, "adam", 0.02918, 512, 64, 16, 8), _NARROW_ENCODER),
    "invp_b_e": _INVP,
    "invp_b_h": _INVP,
    "invp_i_e": _INVP,
    "invp_i_h": _INVP,
}
PAPER_PROBLEMS = tuple(_BEST)


def paper_configuration(name: str, model: str) -> dict[str, Any]:
    """The published settings for the problem `name` and the head `model`."""
    if name.lower() not in _BEST:
        raise InputError(
            f"The paper has no configuration called {name!r}. "
            f"Choose from {', '.join(PAPER_PROBLEMS)}, or give a JSON file."
        )
    return dict(zip(_FIELDS + _WIDTHS, _BEST[name.lower()][model == "relu"], strict=True))
