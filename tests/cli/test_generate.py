import argparse
import json

import numpy as np
import pytest

import dolfinx_netms as netms
from dolfinx_netms.cli import generate
from support import graph_of


def run(*arguments):
    parser = argparse.ArgumentParser()
    generate.add_arguments(parser)
    return generate.run(parser.parse_args(map(str, arguments)))


def test_the_file_holds_the_case(shared_tmp_path):
    path = shared_tmp_path / "case.npz"
    values = json.loads(json.dumps(run("2b", "--scale", 0.3, "--seed", 4, "-o", path).values))
    case, read = netms.gallery.case("2b", scale=0.3, seed=4), netms.read_network(path)
    np.testing.assert_equal(vars(graph_of(read)), vars(graph_of(case.network)))
    assert np.array_equal(read.nodes("top"), case.network.nodes("top"))
    assert (values["t_end"], values["nodes"]) == (case.t_end, read.num_nodes)


@pytest.mark.mpi
def test_a_stand_in_is_reported(shared_tmp_path):
    report = run("1a", "--scale", 0.05, "-o", shared_tmp_path / "case.npz")
    assert "log-normal" in report.values["notes"][0]
    assert "log-normal" in report.lines[1]


@pytest.mark.parametrize(("name", "message"), [("missing/a.npz", "no folder"), ("a.txt", "suffix")])
@pytest.mark.mpi
def test_a_bad_output_is_refused(shared_tmp_path, name, message):
    with pytest.raises(netms.InputError, match=message):
        run("1a", "--scale", 0.05, "-o", shared_tmp_path / name)
