"""Making figures and writing them."""

from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.files import PathLike, replacing, require_writable
from dolfinx_netms.base.parallel import on_root

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def new_figure(width: float, height: float) -> "Figure":
    """An empty figure of a size in inches."""
    try:
        from dolfinx_netms.plot.notebook import NotebookFigure
    except ImportError as error:
        raise InputError("pictures need matplotlib: run `pip install matplotlib`") from error
    return NotebookFigure(figsize=(width, height), layout="constrained")


def plain(text: object) -> str:
    """Text that matplotlib will not take for a formula."""
    return str(text).replace("$", r"\$")


def require_picture(path: PathLike, *, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
    """Refuse a picture that could not be written, before the work that it shows. Collective."""

    def check() -> None:
        if Path(path).suffix.lower() not in _SUFFIXES:
            raise InputError(f"cannot write {path}: a picture ends in {', '.join(_SUFFIXES)}")
        require_writable(path)
        new_figure(1, 1)

    on_root(comm, check)


def save(
    figure: "Figure | None", path: PathLike, *, dpi: float = 130, comm: MPI.Comm = MPI.COMM_WORLD
) -> None:
    """Write rank 0's figure. A failure leaves any old file whole. Collective."""

    def write() -> None:
        assert figure is not None
        with replacing(path) as temporary:
            figure.savefig(temporary, dpi=dpi)

    require_picture(path, comm=comm)
    on_root(comm, write)
