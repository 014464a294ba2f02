"""The installed command as a process, alone and under mpiexec."""

import json
import shutil
import subprocess
import sys

from dolfinx_netms.cli import main
from support import approx, lattice, save_npz


def command(*words, ranks=1):
    launcher = [shutil.which("mpiexec"), "-n", str(ranks)] if ranks > 1 else []
    line = [*launcher, sys.executable, "-m", "dolfinx_netms", *map(str, words)]
    return subprocess.run(line, capture_output=True, text=True, timeout=300)


def test_demo_gives_the_same_numbers_on_one_and_two_ranks():
    one, two = (json.loads(command("demo", "--json", ranks=ranks).stdout) for ranks in (1, 2))
    assert one["probe"]["l2_error"] < 0.005 < one["spectral"]["l2_error"] < 0.1
    for basis in ("spectral", "probe"):
        assert two[basis]["unknowns"] == one[basis]["unknowns"] < one["nodes"] / 10
        assert two[basis]["l2_error"] == approx(one[basis]["l2_error"], rel=1e-5)


def test_missing_file_under_mpiexec_is_one_message(tmp_path):
    result = command("solve", tmp_path / "gone.npz", ranks=2)
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr.count("gone.npz") == 1 and "Traceback" not in result.stderr


def test_permeability_of_a_bundle_of_tubes(tmp_path, capsys):
    # Nine tubes of four unit edges each carry 9/4, over a length of 2 and nine unit cells.
    graph = lattice(5, 3, 3)
    save_npz(tmp_path / "net.npz", graph.changed(x=2 * graph.x))
    assert main(["permeability", str(tmp_path / "net.npz"), "--viscosity", "0.1", "--json"]) == 0
    values = json.loads(capsys.readouterr().out)
    assert values["permeability_m2"] == approx(9 / 4 * 0.1 * 2 / 9)


def test_permeability_without_a_path_is_zero_with_a_warning(tmp_path, capsys):
    graph = lattice(4, 2, 2)
    cut = (graph.x[graph.edges, 0] > 0.5).sum(axis=1) == 1
    save_npz(tmp_path / "net.npz", graph.changed(conductance=1.0 * ~cut))
    assert main(["permeability", str(tmp_path / "net.npz"), "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["permeability_mD"] == 0 and "no path joins" in err
    assert "taken to be hydraulic ones for a viscosity of 1e-3" in err
