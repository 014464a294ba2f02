"""The manual's examples that one rank is enough for, and its commands."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

from dolfinx_netms.cli import main
from support import approx

ROOT = Path(__file__).parents[1]
PAGES = [
    path.relative_to(ROOT).as_posix()
    for pattern in ("README.md", "docs/*.md", "docs/tutorials/*.md")
    for path in sorted(ROOT.glob(pattern))
]


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def test_every_page_with_a_snippet_is_run():
    tests = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    # The reference's only snippet is the import.
    pages = {page for page in PAGES if "```python" in text_of(page)} - {"docs/api.md"}
    assert pages == set(re.findall(r'run_page\("(.+?\.md)"\)', tests))


def test_coupling(run_page):
    names = run_page("docs/coupling.md")
    solution = names["solution"]
    assert solution.transfer() == approx(solution.on_network.inflow("top"))
    assert names["halfway"].x.array.min() == approx(0.1 * np.sin(5.0))
    assert max(names["estimate"].relative, names["estimate"].continuum) < 1e-3


def test_openpnm(run_page):
    names = run_page("docs/openpnm.md")
    assert names["steady"].x == approx(np.repeat(np.linspace(1, 0, 8), 64))
    # Each row of pores is a chain, whose first one is fixed.
    chain = np.diag([2.0] * 6 + [1.0]) - np.eye(7, k=1) - np.eye(7, k=-1)
    exact = 1 - scipy.linalg.expm(-50 * chain).sum(axis=1)
    assert names["alg"].x[64::64] == approx(exact, abs=1e-5)


def test_upscaling(run_page):
    names = run_page("docs/upscaling.md")
    netms, case = names["netms"], names["case"]
    fine = netms.TransientProblem(case.network, bcs=names["bcs"], dt=case.dt).solve(case.steps)
    assert netms.norms.cell_average_error(names["mesh"], case.network, names["u"], fine) < 0.15
    assert len(names["a"].arguments()) == 2


@pytest.mark.parametrize(
    "page", ["README.md", "docs/coefficients.md", "docs/properties.md", "docs/upscaling.md"]
)
def test_commands_on_real_files(page, data_folder, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for path in (data_folder / "statoil_Berea").glob("*.dat"):
        Path(path.name).symlink_to(path)
    Path("snow.npz").symlink_to(data_folder / "porespy_berea/berea_snow.npz")
    command = (
        r"(?m)^(?:\$ |uv run )?(?:mpiexec -n 2 )?dolfinx-netms (.+)\n((?:[^`]*?\n)?(?=\.{3}\n))?"
    )
    found = re.findall(command, text_of(page).replace("\\\n", ""))
    assert found
    for arguments, shown in found:
        assert main(shlex.split(arguments)) == 0
        assert capsys.readouterr().out.startswith(shown)
