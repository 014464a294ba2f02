"""Round trips, files as people save them, and damaged files."""

import contextlib
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import dolfinx_netms as netms
from dolfinx_netms.io import read_network, write_network, write_series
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


TRAPS = [
    *("X", "Id", "pos", "Coords", "from", "edges", "Capacity", "Volume", "Conductance", "all"),
    *("radius (um)", "length_mm", "area (acres)", "a[0]", "a[1]", "a'", "pore.b", "type", "phase"),
    *("column1", "netms_version", "vtkGhostType", "unit", "True", "nan", "NA", "1,5", "007", "# a"),
    *("e\u0301", "\ufeff", "a\r\nb", "\nDGF\n", "<VTKFile", " ", "\t", '"', "wide vein", "u"),
]
#: All that XML can hold in a name. Text may have the other control characters too.
LETTERS = st.characters(codec="utf-8", exclude_categories=["Cc", "Cn"]) | st.sampled_from("\t\n\r ")
NAMES = st.sampled_from(TRAPS) | st.text(LETTERS, min_size=1, max_size=5)
TEXTS = st.sampled_from(TRAPS) | st.text(LETTERS | st.sampled_from("\x01\x1a\x85"), max_size=5)


def columns(count):
    return st.one_of(
        st.lists(TEXTS, min_size=count, max_size=count).map(np.array),
        arrays(float, count),
        arrays(np.int64, count, elements=st.integers(0, 2)),
        arrays(float, (count, 2), elements=st.floats(-9, 9)),
    )


@st.composite
def annotated(draw, most):
    # These get an ending where the format needs them.
    own = {"id", "x", "y", "z", "coords", "volume", "capacity", "source", "target", "conns"}
    titles = draw(st.lists(NAMES.filter(lambda s: s not in own), max_size=most, unique=True))
    labels = {name: draw(arrays(bool, 3)) for name in titles[::2]}
    at_nodes = {name: draw(columns(3)) for name in titles[1::2]}
    at_edges = {name: draw(columns(2)) for name in titles[::3]}
    return netms.Network(
        [0, 1, 3],
        [[0, 1], [1, 2]],
        [2, 3],
        [4, 5, 6],
        labels=labels,
        node_data=at_nodes,
        edge_data=at_edges,
    )


def with_all_traps():
    at_nodes = {name: [name, "", "1"] if k % 2 else [0, 1, 0] for k, name in enumerate(TRAPS)}
    at_edges = {name: [2.5, -1] if k % 2 else [name, " "] for k, name in enumerate(TRAPS)}
    return netms.Network([0, 1, 3], [[0, 1], [1, 2]], 1, 1, node_data=at_nodes, edge_data=at_edges)


@pytest.mark.parametrize("suffix", ["npz", "csv", "vtp", "vtu", "pvd"])
def test_any_name_and_any_text_read_back(tmp_path, suffix):
    is_quick = suffix in ("npz", "csv")

    @settings(max_examples=60 if is_quick else 2)
    @example(with_all_traps())
    @given(annotated(3 if is_quick else 40))
    def round_trip(network):
        path = tmp_path / f"net.{suffix}"
        if suffix == "pvd":
            write_series(path, network, [0.0])
            path = path.with_name("net_0000.vtp")
        else:
            write_network(path, network)
        again = read_network(path)
        np.testing.assert_equal(vars(graph_of(again)), vars(graph_of(network)))
        np.testing.assert_equal(again.labels, network.labels)
        np.testing.assert_equal(again.node_data, network.node_data)
        # A radius, say, brings a length and a diffusive factor along.
        np.testing.assert_equal(
            {n: again.edge_data[n] for n in network.edge_data}, network.edge_data
        )

    round_trip()


@pytest.mark.parametrize("kind", ["rsml", "graphml", "vtp"])
def test_xml_as_editors_and_libraries_save_it(save, samples, kind):
    ((name, text),) = samples[kind].items()
    clean = graph_of(read_network(save({name: text})))
    body = text.partition("?>\n")[2] or text
    declared = '<?xml version="1.0" encoding="{}" standalone="yes"?>\r\n<!-- <é> -->\r\n'
    saved = [
        ("\r\n" + declared.format("windows-1252") + body.replace('"', "'")).encode("cp1252"),
        (declared.format("UTF-8") + body.replace("><", ">\r\n\t<")).encode("utf-16"),
        ElementTree.tostring(ElementTree.fromstring(body)),
    ]
    for raw in saved:
        np.testing.assert_equal(vars(graph_of(read_network(save({name: raw})))), vars(clean))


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
