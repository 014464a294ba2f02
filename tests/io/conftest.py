"""Small files of every text format."""

from mpi4py import MPI

import pytest

SAMPLES = {
    "statoil": {
        "s_node1.dat": (
            "2 10.0 4.0 6.0\n1 3.0 1.0 2.0 2 -1 2 1 0 1 2\n2 7.0 3.0 5.0 2 1 0 0 1 2 3\n"
        ),
        "s_node2.dat": "1 11.0 2.0 0.04 0.5\n2 13.0 3.0 0.0625 0.0\n",
        "s_link1.dat": "3\n1 -1 1 1.0 0.08 3.0\n2 2 1 0.5 0.03 5.0\n3 2 0 1.5 0.06 3.0\n",
        "s_link2.dat": (
            "1 -1 1 9.0 0.25 2.0 1.0 0.0\n2 2 1 1.5 0.75 3.0 2.0 0.0\n3 2 0 0.5 9.0 1.25 3.0 0.0\n"
        ),
    },
    "tables": {
        "nodes.csv": "id,x,y,volume,entrée\n7,0.0,0.0,1.5,1\n3,1.5,0.0,2.5,0\n9,1.5,2.5,3.5,0\n",
        "edges.csv": "source,target,conductance\n7,3,1.0E-3\n9,3,2.5E-3\n",
    },
    "dgf": {
        "net.dgf": (
            "DGF\n% Element parameters: ThroatRadius\nVertex\nfirstindex 1\n"
            "0.0 0.0\n3.0 4.0\n3.0 6.0\n#\nSIMPLEX\nparameters 1\n1 2 1.0E-1\n3 2 2.0E-1\n#\n"
        )
    },
    "pergeos": {
        "net.am": (
            "# Avizo 3D ASCII 3.0\ndefine VERTEX 3\ndefine EDGE 2\n"
            "VERTEX { float[3] VertexCoordinates } @1\nEDGE { int[2] EdgeConnectivity } @2\n"
            "EDGE { float EqRadius } @3\n# Data section follows\n"
            "@1\n0 0 0\n3.0 4.0 0\n3.0 6.0 0\n\n@2\n0 1\n2 1\n\n@3\n1.0E-1\n2.0E-1\n"
        )
    },
    "json": {
        "net.json": (
            '{"nodes": [{"id": "a", "pos": [0, 0]}, {"id": "é", "pos": [3, 4]},\n'
            '{"id": "c", "pos": [3, 6]}],\n'
            '"edges": [{"source": "a", "target": "é", "radius": 0.1},\n'
            '{"source": "c", "target": "é", "radius": 0.2}]}\n'
        )
    },
    "secomb": {
        "network.dat": (
            "Two capillaries\n40. 70. 10. box in microns\n4 7 1 tissue points\n100. outer bound\n"
            "150. longest\n3 segments per node\n2 segments\nName Type From To Diam Flow Hd\n"
            "1 5 10 20 2.0 0.6 0.4 *\n2 4 20 30 4.0 0.6 0.3 *\n3 nodes\nName x y z\n"
            "10 0 0 0 *\n20 30.0 40.0 0 *\n30 30.0 60.0 0 *\n2 boundary nodes\n"
            "Node Type Value Hd PO2\n10 2 0.6 0.4 40 *\n30 0 20.0 0.3 40 *\n"
        )
    },
    "swc": {
        "net.swc": (
            "# a dendrite\n1 1 0 0 0 9.0 -1\n2 3 30.0 40.0 0 1.0 1\n"
            "3 3 30.0 40.0 0 2.0 2\n4 3 30.0 60.0 0 2.0 3\n"
        )
    },
    "rsml": {
        "net.rsml": (
            '<?xml version="1.0" encoding="UTF-8"?>\n<rsml><metadata><unit>um</unit></metadata>\n'
            '<scene><plant><root id="é"><geometry><polyline><point x="0" y="0"/>\n'
            '<point x="30" y="40"/><point x="30" y="60"/></polyline></geometry>\n'
            '<functions><function name="diameter" domain="polyline"><sample>9</sample>\n'
            '<sample>2</sample><sample value="4"/></function></functions>\n'
            "</root></plant></scene></rsml>\n"
        )
    },
    "graphml": {
        "net.graphml": (
            '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">\n'
            '<key id="p" for="node" attr.name="pos" attr.type="string"/>\n'
            '<key id="u" for="graph" attr.name="unit" attr.type="string"/>\n'
            '<key id="r" for="edge" attr.name="radius" attr.type="double">'
            "<default>1</default></key>\n"
            '<graph edgedefault="undirected"><data key="u">µm</data>\n'
            '<node id="a"><data key="p">0 0</data></node>\n'
            '<node id="b"><data key="p">[30, 40]</data></node>\n'
            '<node id="c"><data key="p">30,60</data></node>\n<edge source="a" target="b"/>\n'
            '<edge source="c" target="b"><data key="r">2</data></edge></graph></graphml>\n'
        )
    },
    "gmsh": {
        "net.msh": (
            "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
            '$PhysicalNames\n2\n0 1 "inlet"\n1 2 "wide vein"\n$EndPhysicalNames\n'
            "$Nodes\n3\n1 0 0 0\n2 30 40 0\n3 30 60 0\n$EndNodes\n"
            "$Elements\n3\n1 15 2 1 1 1\n2 1 2 1 1 1 2\n3 1 2 2 2 2 3\n$EndElements\n"
            '$ElementData\n1\n"radius"\n1\n0.0\n3\n0\n1\n3\n1 0\n2 1\n3 2\n$EndElementData\n'
        )
    },
    "vtp": {
        "net.vtp": (
            '<VTKFile type="PolyData" version="0.1"><PolyData>\n'
            '<Piece NumberOfPoints="3" NumberOfLines="2"><Points>\n'
            '<DataArray type="Float64" NumberOfComponents="3" format="ascii">\n'
            "0 0 0 3 4 0 3 6 0</DataArray></Points><Lines>\n"
            '<DataArray type="Int32" Name="connectivity" format="ascii">0 1 2 1</DataArray>\n'
            '<DataArray type="Int32" Name="offsets" format="ascii">2 4</DataArray></Lines>\n'
            '<CellData><DataArray type="Float64" Name="Radius" format="ascii">0.1 0.2</DataArray>\n'
            "</CellData></Piece></PolyData></VTKFile>\n"
        )
    },
}


@pytest.fixture(scope="session")
def samples():
    """For each format, the text of its files. The first is the one to open."""
    return SAMPLES


@pytest.fixture
def save(shared_tmp_path):
    """Write files, from text or bytes by name, and give the path of the first."""

    def write(files):
        for name, content in files.items() if MPI.COMM_WORLD.rank == 0 else ():
            raw = content if isinstance(content, bytes) else content.encode()
            (shared_tmp_path / name).write_bytes(raw)
        return shared_tmp_path / next(iter(files))

    return write
