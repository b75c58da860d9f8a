"""A core in LP format, which HiGHS reads."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Sparse
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.problem import Stage
from neur2sp_jax.problem.hessians import padded
from neur2sp_jax.readers.staging.linear_program import Program

_COMMENT = re.compile(r"\\\*(?s:.*?)\*\\|\\.*")
_START = re.compile(r"\s*(?:max|min)(?:imi[sz]e|imum)?\s+(?:([^\s:]+)\s*:)?", re.IGNORECASE)
_INDEX = re.compile(r"(?<=[^\s:+\-\[\]])(?:\[[^\s\[\]]*\])+")
_LAZY = re.compile(r"^\s*lazy constraints[ \d]*$", re.IGNORECASE | re.MULTILINE)

# HiGHS takes every bracket for a quadratic term, so indices travel as private-use characters.
_HIDE = {ord(mark): 0xE000 + ord(mark) for mark in "[]+-*^:<>=/"}
_SHOW = {hidden: mark for mark, hidden in _HIDE.items()}


def is_lp(text: str) -> bool:
    """Whether a model starts as the LP format does, with the objective's sense."""
    return bool(_START.match(_COMMENT.sub("", text[:100_000])))


def read_lp(path: Path, text: str, name: str) -> tuple[Program, str]:
    """The model, with its columns in the order of their first mention, and its objective's name."""
    text = _INDEX.sub(lambda index: index[0].translate(_HIDE), _COMMENT.sub("", text))
    start = _START.match(text)
    model = _through_highs(path, _LAZY.sub("", text))
    lp = model.lp_
    names = ([label.translate(_SHOW) for label in own] for own in (lp.col_names_, lp.row_names_))
    try:
        program = highs_program(model, name, *names)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return program, start[1].translate(_SHOW) if start and start[1] else "obj"


def highs_program(model: Any, name: str, names: list[str], row_names: list[str]) -> Program:
    """A `HighsModel`, with these names for its variables and for its rows."""
    lp, stored = model.lp_, model.lp_.a_matrix_
    kinds = [kind.name for kind in lp.integrality_]
    if any("Semi" in kind for kind in kinds):
        raise InputError("The model has semi-continuous variables. Model them with binaries.")
    layout = sp.csc_array if stored.format_.name == "kColwise" else sp.csr_array
    full = Stage(
        lp.col_cost_,
        layout((stored.value_, stored.index_, stored.start_), (lp.num_row_, lp.num_col_)),
        row_lower=lp.row_lower_,
        row_upper=lp.row_upper_,
        lower=lp.col_lower_,
        upper=lp.col_upper_,
        integer=[kind != "kContinuous" for kind in kinds] or False,
        names=names,
        row_names=row_names,
        hessian=_hessian(model),
    )
    return Program(full, lp.sense_.name == "kMaximize", lp.offset_, name)


def _hessian(model: Any) -> Sparse | None:
    """The Hessian of a `HighsModel`, which stores one triangle and may lack the last columns."""
    stored = model.hessian_
    if not stored.dim_:
        return None
    starts = stored.start_[: stored.dim_ + 1]
    parts = stored.value_[: starts[-1]], stored.index_[: starts[-1]], starts
    matrix = sp.csr_array(parts, (stored.dim_, stored.dim_))
    if stored.format_.name == "kTriangular":
        matrix = matrix + matrix.T - sp.diags_array(matrix.diagonal())
    return padded(sp.csr_array(matrix), model.lp_.num_col_)


def _through_highs(path: Path, text: str) -> Any:
    """HiGHS drops a constant on a row's left, or a tiny entry, with a mere warning. We refuse."""
    import highspy

    with tempfile.TemporaryDirectory() as folder:
        copy, log = Path(folder, "core.lp"), Path(folder, "log")
        copy.write_text(text, encoding="utf-8")
        highs = highspy.Highs()
        options: dict[str, Any] = {"log_to_console": False, "log_file": str(log)}
        options |= {"small_matrix_value": 1e-12, "large_matrix_value": np.inf}
        for option in options.items():
            if highs.setOptionValue(*option) != highspy.HighsStatus.kOk:
                raise InputError(f"This HiGHS lacks the option {option[0]}. Upgrade highspy.")
        failed = highs.readModel(str(copy)) == highspy.HighsStatus.kError
        highs.setOptionValue("log_file", "")
        said = re.findall("^(?:WARNING|ERROR): *(.*)", log.read_text("utf-8", "replace"), re.M)
    faults = [line for line in said if failed or re.search("ignor|constant", line, re.IGNORECASE)]
    if failed or faults:
        reason = " ".join(faults[:1]).replace(str(copy), path.name).translate(_SHOW)
        raise InputError(
            f"{path} is not a model in LP format that HiGHS reads in full ({reason:.200}). Make "
            "each row linear, with one sense, its variables on the left and a number on the right, "
            "and finish with End; or write the model as MPS."
        )
    return highs.getModel()
