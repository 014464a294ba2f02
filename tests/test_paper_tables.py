"""A small version of the paper's tables."""

import pandas as pd
import pytest

from paper_tables import PAPER_L2, main
from support import approx

BEGIN, END = "<!-- tables: begin -->", "<!-- tables: end -->"


@pytest.mark.parametrize(
    "options",
    ["--cases 1a 2a 3a --scale 0.2 --grid 4", "--cases 1b 2b 3b 1c 2c 3c --scale 0.36 --grid 2"],
)
def test_errors_fall_with_modes_and_only_the_tables_are_replaced(tmp_path, options):
    page = tmp_path / "paper.md"
    page.write_text(f"before\n{BEGIN}\nstale\n{END}\nafter\n")
    outputs = ["-o", str(page), "--csv", str(tmp_path / "paper.csv")]
    results = main([*options.split(), "--modes", "1", "4", "16", *outputs])
    rows = pd.read_csv(tmp_path / "paper.csv").query("modes == 16").set_index("case")
    text = page.read_text()
    assert text.startswith(f"before\n{BEGIN}") and text.endswith(f"{END}\nafter\n")
    assert "stale" not in text and "stands in" in text
    for result in results:
        one, four, sixteen = (run.l2 for run in result.multiscale.values())
        assert one > four > sixteen and sixteen < 10
        assert result.upscaled.cell_average < 25
        assert rows.loc[result.name, "l2_percent"] == approx(sixteen, rel=1e-5)
        assert rows.loc[result.name, "paper_l2_percent"] == PAPER_L2[result.name][5]


def test_a_page_without_markers_is_left_alone(tmp_path, capsys):
    page = tmp_path / "notes.md"
    page.write_text("mine")
    with pytest.raises(SystemExit, match="2"):
        main(["-o", str(page)])
    assert page.read_text() == "mine"
    assert "no place for the tables" in capsys.readouterr().err
