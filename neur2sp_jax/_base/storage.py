"""Atomic, versioned JSON and `.npz` files, and locks. Nothing here reads a pickle."""

import contextlib
import json
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

MAX_EXPANDED_BYTES = 8 << 30
"""The most that an `.npz` file may hold once expanded."""

_HEADER = "header"
_DAMAGE = (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


@contextlib.contextmanager
def atomic_file(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a binary file that appears at `path` complete, or not at all."""
    target = Path(path)
    partial = target.parent / f".{uuid.uuid4().hex}.partial"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(target)
    except OSError as error:
        raise _unwritable(target, error) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_file(path) as stream:
        stream.write(text.encode())


def plain(value: Any) -> Any:
    """Convert to what strict JSON can hold. NaN and infinities become `None`."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def write_json(path: PathLike, kind: str, version: int, content: Mapping[str, Any]) -> None:
    """Write a JSON object marked with its format and version."""
    write_text(path, json.dumps(_marked(kind, version, content), indent=1) + "\n")


def read_json(path: PathLike, kind: str, version: int) -> dict[str, Any]:
    """Read what `write_json` wrote, in format `version` or an older one."""
    try:
        content = json.loads(Path(path).read_bytes())
    except _DAMAGE as error:
        raise _unreadable(path, kind, error) from None
    return _checked(path, kind, version, content)


def write_npz(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Array]
) -> None:
    """Write arrays beside a JSON header marked with its format and version."""
    members: dict[str, Any] = {_HEADER: np.array(json.dumps(_marked(kind, version, header)))}
    with atomic_file(path) as stream:
        np.savez_compressed(stream, **members, **arrays)  # type: ignore[arg-type]


def read_npz(
    path: PathLike, kind: str, version: int, max_bytes: int = MAX_EXPANDED_BYTES
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Read the header and arrays that `write_npz` wrote."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > max_bytes:
                raise ValueError(f"it expands beyond the limit of {max_bytes >> 20} MiB")
            arrays = {}
            for name in archive.namelist():
                with archive.open(name) as stream:
                    array = np.lib.format.read_array(stream, allow_pickle=False)
                arrays[name.removesuffix(".npy")] = array
        if _HEADER not in arrays:
            raise ValueError("it has no header")
        header = json.loads(str(arrays.pop(_HEADER)))
    except (*_DAMAGE, MemoryError) as error:
        raise _unreadable(path, kind, error) from None
    return _checked(path, kind, version, header), arrays


def pin_settings(path: PathLike, kind: str, version: int, settings: Mapping[str, Any]) -> None:
    """Record a stage's settings, or refuse if the file records different ones."""
    target, wanted = Path(path), plain(settings)
    with locked(target.with_suffix(".lock"), wait=True):
        if not target.exists():
            write_json(target, kind, version, {"settings": wanted})
            return
    changes = list(_differences(read_json(target, kind, version).get("settings"), wanted, ""))
    if changes:
        raise InputError(
            f"{target.parent} was made with other settings: {'; '.join(changes[:8])}. "
            "Repeat the old settings to resume it, or choose another `workdir`."
        )


@contextlib.contextmanager
def locked(path: PathLike, *, wait: bool = False) -> Iterator[None]:
    """Hold an exclusive lock, which the system releases if this process dies."""
    import filelock  # Its import takes as long as a small solve, and `solve` needs no lock.

    target = Path(path)
    lock = filelock.FileLock(target)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=-1 if wait else 0)
    except filelock.Timeout:
        raise InputError(
            f"Another process is working in {target.parent}. "
            "Wait for it to end, or choose another `workdir`."
        ) from None
    except OSError as error:
        raise _unwritable(target.parent, error) from None
    try:
        yield
    finally:
        lock.release()


def _differences(old: Any, new: Any, name: str) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        # Keys that only one release knows are no change, so older directories still resume.
        for key in old:
            if key in new:
                yield from _differences(old[key], new[key], f"{name}.{key}" if name else key)
    elif old != new:
        yield f"{name or 'settings'} was {old!s:.80}, now {new!s:.80}"


def _marked(kind: str, version: int, content: Mapping[str, Any]) -> dict[str, Any]:
    return {"format": f"neur2sp_jax.{kind}", "version": version, **plain(content)}


def _checked(path: PathLike, kind: str, version: int, content: Any) -> dict[str, Any]:
    if not isinstance(content, dict) or content.get("format") != f"neur2sp_jax.{kind}":
        raise InputError(f"{path} is not a {kind} file of neur2sp_jax. Check the path.")
    found = content.get("version")
    if not isinstance(found, int) or found < 1:
        raise _unreadable(path, kind, ValueError("it has no format version"))
    if found > version:
        raise InputError(
            f"{path} has {kind} format version {found}, which is newer than this release reads "
            f"({version}). Upgrade neur2sp_jax."
        )
    return content


def _unreadable(path: PathLike, kind: str, error: BaseException) -> InputError:
    if isinstance(error, FileNotFoundError):
        return InputError(f"The {kind} file {path} does not exist. Check the path.")
    return InputError(
        f"{path} is damaged, or is not a {kind} file: {error}. "
        "Restore it from a copy, or remove it and make it again."
    )


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot write {path}: {error.strerror or error}. Choose a writable place with free space."
    )
