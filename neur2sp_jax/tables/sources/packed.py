"""What workbooks and Parquet files share: an optional library, and limits on their expansion."""

import importlib
from types import ModuleType

from neur2sp_jax._base.errors import InputError

SMALL_BYTES = 8 << 20
"""A file that expands to less than this is read in moments, however well it is compressed."""


def library(module: str, source: object) -> ModuleType:
    """Import a library of the extra `tables`, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(
            f"{source} needs {package}. Install it with "
            f"`pip install {package}` (part of neur2sp_jax[tables]), or use a .csv file."
        ) from None


def check_expansion(source: object, stored: int, expanded: int, most: int, ratio: int) -> None:
    """Refuse a file that expands to more than `most` bytes, or more than `ratio` times its size."""
    if expanded > most:
        reason = f"is too large: it expands beyond the limit of {most >> 20:,} MiB"
    elif expanded > max(SMALL_BYTES, ratio * stored):
        reason = f"is over-compressed: it expands beyond the limit of {ratio:,} times its size"
    else:
        return
    raise InputError(f"{source} {reason}. Save the table alone, as a .csv or .npy file.")
