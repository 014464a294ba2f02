"""Round trips, files as people save them, and damaged files."""

import contextlib
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import dolfinx_netms as netms
from dolfinx_netms.io import read_network, write_network
from support import graph_of, lattice

KINDS = ["statoil", "tables", "dgf", "pergeos", "secomb", "swc", "json", "rsml", "graphml", "gmsh"]


@st.composite
def networks(draw):
    nodes, edges = draw(st.integers(1, 6)), draw(st.integers(0, 8))
    sizes = st.floats(0, 1e100)
    label = draw(
        st.text("ab <>&'\",;=+#é入07", min_size=1, max_size=6).filter(lambda s: s == s.strip())
    )
    return netms.Network(
        draw(arrays(float, (nodes, 3), elements=st.floats(-1e9, 1e9))),
        draw(arrays(int, (edges, 2), elements=st.integers(0, nodes - 1))),
        draw(arrays(float, edges, elements=sizes)),
        draw(arrays(float, nodes, elements=sizes)),
        labels={label: draw(arrays(bool, nodes))},
    )


def examples(kind, count):
    """Fewer for VTK, which starts a process for each file."""
    return settings(max_examples=count // 10 if kind.startswith("vt") else count)


@pytest.mark.parametrize("suffix", ["npz", "csv", "vtp", "vtu"])
def test_what_is_written_reads_back_exactly(tmp_path, suffix):
    @examples(suffix, 40)
    @given(networks())
    def round_trip(network):
        write_network(tmp_path / f"net.{suffix}", network)
        again = read_network(tmp_path / f"net.{suffix}")
        np.testing.assert_equal(vars(graph_of(again)), vars(graph_of(network)))
        np.testing.assert_equal(again.labels, network.labels)

    round_trip()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r", " \n\n"])
def test_encodings_and_line_ends_change_nothing(save, samples, kind, encoding, line_end):
    clean = read_network(save(samples[kind]))
    files = {n: text.replace("\n", line_end).encode(encoding) for n, text in samples[kind].items()}
    found = read_network(save(files))
    np.testing.assert_equal(vars(graph_of(found)), vars(graph_of(clean)))
    np.testing.assert_equal(found.labels, clean.labels)


@pytest.mark.parametrize("kind", KINDS[:6])
@pytest.mark.parametrize("number", [r"\1.\2D0", r"\1,\2"])
def test_spellings_of_numbers_change_nothing(save, samples, kind, number):
    clean = read_network(save(samples[kind]))
    files = {}
    for name, text in samples[kind].items():
        plain = re.sub(r"\d\.\dE-\d", lambda match: str(float(match[0])), text)
        files[name] = re.sub(r"(\d)\.(\d+)", number, plain.replace(",", ";"))
    np.testing.assert_equal(vars(graph_of(read_network(save(files)))), vars(graph_of(clean)))


@st.composite
def damaged(draw, raw):
    start = draw(st.integers(0, len(raw)))
    end = draw(st.sampled_from([start, start + 1, start + 8, len(raw)]))
    tokens = [b"", b"-", b"nan", b"1e999", b"9" * 25, b'"', b"\n", b",", b" ", b"[", b"0", b"#"]
    return raw[:start] + draw(st.sampled_from(tokens) | st.binary(max_size=4)) + raw[end:]


@pytest.mark.parametrize("kind", [*KINDS, "vtp", "npz", "vtu"])
@pytest.mark.filterwarnings("ignore::dolfinx_netms.NetworkWarning")
def test_damage_gives_our_error_and_nothing_else(save, samples, tmp_path, capfd, kind):
    if kind in samples:
        files = {name: text.encode() for name, text in samples[kind].items()}
    else:
        write_network(whole := tmp_path / f"whole.{kind}", lattice(2, 2).network())
        files = {f"net.{kind}": whole.read_bytes()}

    @examples(kind, 80)
    @given(st.data())
    def read_damaged(data):
        name = data.draw(st.sampled_from(list(files)))
        with contextlib.suppress(netms.InputError):
            read_network(save(files | {name: data.draw(damaged(files[name]))}))

    read_damaged()
    assert capfd.readouterr() == ("", "")
