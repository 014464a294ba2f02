"""The info command."""

import argparse
import json

from mpi4py import MPI

import numpy as np
import pytest

from dolfinx_netms.cli import info

pytestmark = pytest.mark.mpi


def describe(folder, *flags, **arrays):
    if MPI.COMM_WORLD.rank == 0:
        np.savez(folder / "net.npz", **arrays)
    parser = argparse.ArgumentParser()
    info.add_arguments(parser)
    return info.run(parser.parse_args([str(folder / "net.npz"), *flags]))


def test_counts_ranges_and_what_is_merged(shared_tmp_path):
    report = describe(
        shared_tmp_path,
        coords=np.arange(5.0),
        edges=[[0, 3], [3, 0], [0, 3], [1, 1], [3, 4], [1, 2]],
        conductance=[1, 2, 3, 4, 0.5, 0],
        volume=[0, 2, 2, 2, 7],
        inlet=[True, True, False, False, False],
    )
    expected = {
        "nodes": 5,
        "edges": 6,
        "dim": 1,
        "box": [[0, 0, 0], [4, 0, 0]],
        "clusters": 3,
        "largest_cluster": 3,
        "isolated_nodes": 2,
        "repeated_edges": 2,
        "loops": 1,
        "zero_edges": 1,
        "zero_capacities": 1,
        "labels": {"inlet": 2, "left": 1, "right": 1},
        "ranges": {"conductance": [0.5, 4], "capacity": [2, 7]},
        "suggested_grid": [1],
        "suggested_method": "fine",
    }
    values = json.loads(json.dumps(report.values, allow_nan=False))
    assert {name: values[name] for name in expected} == expected
    assert "2 repeated edges add up" in "\n".join(report.lines)


def test_an_open_choice_is_listed_and_flags_settle_it(shared_tmp_path):
    arrays = {"coords": [0, 1, 2], "edges": [[0, 1], [1, 2]], "bore": [2, 4], "age": [5, 6]}
    values = describe(shared_tmp_path, **arrays).values
    assert (values["nodes"], values["ranges"]["conductance"]) == (3, None)
    assert "'bore', 'age'" in values["undecided"]
    flags = ["--column", "diameter=bore", "--length-unit", "mm", "--viscosity", "0.5"]
    values = describe(shared_tmp_path, *flags, **arrays).values
    assert values["undecided"] is None
    np.testing.assert_allclose(values["ranges"]["conductance"], np.pi / 4e9 * np.array([1, 16]))
