"""Small versions of the published problems in demos/benchmarks/published.py."""

import pytest

import published
from support import approx

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore:some edges are longer")]


def test_a_single_root():
    error, flow = published.single_root()
    assert error < 0.02
    assert flow == approx(1, abs=1e-3)


@pytest.mark.parametrize(("case", "allowed"), [("a", 1e-3), ("b", 0.05)])
def test_a_root_system(data_folder, case, allowed):
    assert published.root_system(data_folder, case) < allowed


def test_the_onset_of_stress():
    assert published.onset_of_stress(40, 4, 6) == approx(9.96, rel=0.03)


def test_the_first_day_in_drying_soil(data_folder):
    taken, reference = published.drying_soil(data_folder, days=1.0, steps=12)
    assert taken == approx(reference, rel=0.2)


def test_tracer_clearance(data_folder):
    assert published.tracer_clearance(data_folder, cells=8, steps=20) < 0.1
