"""What this process may use of the machine."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_GROWTH = {"LOKY_MAX_MEMORY_LEAK_SIZE": "2e9"}  # Kept solver models pass loky's 300 MB for a leak.


def local_executor(count: int) -> Any:
    """An executor with `count` local processes, which later calls share."""
    import loky

    env = _ONE_THREAD | _GROWTH
    return loky.get_reusable_executor(count, timeout=60, env=env, initializer=_follow_parent)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def available_memory(root: Path = Path("/")) -> int:
    """The bytes of memory in all: the machine's, or less under a container's or a job's limit."""
    import psutil

    return min([int(psutil.virtual_memory().total), *_group_limits(root)])


def _group_limits(root: Path) -> Iterator[int]:
    """The limits of this process's Linux control groups, version 1 or 2, and of their parents."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # No limit is written as "max".
                yield int((root / "sys/fs/cgroup" / mount / folder / name).read_text())
