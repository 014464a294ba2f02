"""The tutorials run as they are printed, and what they say of their results is true."""

import numpy as np
import pytest

from support import approx


@pytest.mark.filterwarnings("ignore:.*floating nodes")
def test_rock(run_page):
    names = run_page("docs/tutorials/rock.md")
    volumes = names["tracer"].step_times / names["residence"]
    curve = names["concentration"]
    assert np.interp(0.7, volumes, curve) > 0.1
    assert np.interp(2, volumes, curve) < 0.99
    # The mean arrival time is that of one pore volume, less the faces and the sealed pores.
    assert 0.8 < np.trapezoid(1 - curve, volumes) < 1


def test_many_runs(run_page):
    names = run_page("docs/tutorials/many_runs.md")
    amplitudes = names["amplitudes"]
    assert amplitudes(names["reduced"][::9]) == approx(amplitudes(names["fine"]), rel=0.01)


def test_vessels(run_page):
    names = run_page("docs/tutorials/vessels.md")
    assert names["delivered"] / names["used"] == approx(1, rel=1e-8)
    x, y, _ = names["points"][names["oxygen"].p.x.array.argmin()]
    assert x > 250
    assert 80 < y < 160
