"""Progress goes to a terminal soon, and to a file only in a long run."""

import sys
from types import SimpleNamespace

import pytest

from dolfinx_netms.base.resources import report_progress
from dolfinx_netms.cli import progress


@pytest.fixture
def shown(monkeypatch, capsys):
    """What a run prints that reports one step at each of some times, in seconds."""

    def run(times, *, terminal):
        clock = SimpleNamespace(monotonic=lambda: 0.0)
        monkeypatch.setattr(progress, "time", clock)
        monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
        with progress.showing_progress():
            for step, now in enumerate(times, start=1):
                clock.monotonic = lambda now=now: now
                report_progress("steps", step, len(times))
        return capsys.readouterr().err

    return run


def test_a_short_run_that_first_compiles_leaves_no_progress_in_a_file(shown):
    assert shown([25.0, 25.1, 40.0], terminal=False) == ""


def test_a_long_run_leaves_a_line_now_and_then(shown):
    assert shown([1, 100, 101, 200], terminal=False) == "steps: 2 of 4\nsteps: 4 of 4\n"


def test_a_terminal_gets_one_line_that_is_erased(shown):
    erase = "\r\x1b[K"
    assert shown([0.5, 2, 3], terminal=True) == f"steps: 2 of 3{erase}steps: 3 of 3{erase}"
