"""The examples on the manual's page of formats run as they are printed."""

import re
from pathlib import Path

import pytest

import dolfinx_netms as netms
from support import approx

PAGE = Path(__file__).parents[2] / "docs" / "formats.md"


@pytest.mark.filterwarnings("ignore::dolfinx_netms.NetworkWarning")
def test_snippets(run_page, save, samples):
    save({name.replace("s_", "rock_"): text for name, text in samples["statoil"].items()})
    save(samples["secomb"] | {"plant.rsml": samples["rsml"]["net.rsml"]})
    names = run_page("docs/formats.md")
    assert names["network"].num_nodes == 4
    assert names["roots"].conductance / names["kx"] == approx([1 / 50e-6, 1 / 20e-6])
    u = names["u"]
    assert netms.read_network("result.vtp").node_data["u"] == approx(u)
    assert names["pn"]["pore.pressure"] == approx(u)
    assert sorted(names["pressure"].x.array) == approx(sorted(u))


@pytest.mark.filterwarnings("ignore:.*throats")
def test_the_tables(save):
    (block,) = re.findall(r"(?s)```text\n(.*?)```", PAGE.read_text(encoding="utf-8"))
    names, *rows = (line.split() for line in block.splitlines())
    files = {name: "\n".join(row[k] for row in rows if row[k:]) for k, name in enumerate(names)}
    network = netms.read_network(save(files))
    assert network.capacity / 1e-12 == approx([1, 2])
    assert network.nodes("outlet").tolist() == [1]
