"""Progress on a terminal."""

import io
import logging
import sys

from neur2sp_jax._base import progress
from tests.builders import wait_until


def test_open_steps_are_drawn_while_their_caller_is_busy(caplog, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    caplog.set_level(logging.INFO, progress.__name__)
    with progress.activity("Fit") as show, progress.progress_bar("Labels", 4, done=1) as advance:
        show("[b]round 1")
        advance(1)
        wait_until(lambda: f"Labels: [{'=' * 12:<24}] 50%" in screen.getvalue())
    assert "Fit: [b]round 1" in screen.getvalue() and sys.stderr is screen
