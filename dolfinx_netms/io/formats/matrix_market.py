"""Matrix Market files, of conductances or of their Laplacian."""

from pathlib import Path

from scipy import sparse

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.formats.matrix import from_matrix
from dolfinx_netms.io.parsing.contents import Contents
from dolfinx_netms.io.parsing.format import Format
from dolfinx_netms.io.parsing.limits import require_bytes


def read_matrix_market(path: Path, choices: Choices) -> Contents:
    """The file's matrix. A pattern without values has a conductance of 1 everywhere."""
    from scipy.io import mminfo, mmread

    try:
        rows, _, entries, *_ = mminfo(path)
        require_bytes(path, 24 * (rows + entries))
        matrix = sparse.coo_array(mmread(path, spmatrix=False))
    except InputError:
        raise
    except (ValueError, OverflowError, RuntimeError) as error:
        raise InputError(f"the Matrix Market file is damaged or cut short: {error}") from None
    return from_matrix(matrix, choices)


FORMAT = Format(
    "Matrix Market",
    lambda head, _: head.raw.startswith(b"%%MatrixMarket"),
    read_matrix_market,
    (".mtx",),
    second_source="coordinates",
)
