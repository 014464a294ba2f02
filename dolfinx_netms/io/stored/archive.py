"""What saved spaces share: a zip of NumPy arrays with a header, for one network."""

import io
import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.files import PathLike, replacing
from dolfinx_netms.network.graph import Network
from dolfinx_netms.spaces.multiscale.fingerprint import fingerprint

_IF_READ_DIFFERENTLY = (
    "If the source and the options are the same, its reading has been corrected since the space "
    "was saved: build the space again, and save that. To keep the old network instead, write it "
    "to an npz file with the release that saved the space (netms.io.write_network), and read "
    "that file. The reading of release 0.1.0 is also restored by --legacy-reading (in Python, "
    "read_network(..., legacy_reading=True))"
)


def create_archive(
    path: PathLike, header: dict[str, Any] | None, files: ExitStack
) -> zipfile.ZipFile:
    """A new archive, which takes the path's place when ``files`` closes without an error."""
    archive = files.enter_context(zipfile.ZipFile(files.enter_context(replacing(path)), "w"))
    if header is not None:
        archive.writestr("header.json", json.dumps(header))
    return archive


def write_array(archive: zipfile.ZipFile, name: str, array: np.ndarray) -> None:
    """Add a member."""
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        np.save(member, np.asarray(array, order="C"), allow_pickle=False)


def read_array_header(member: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape of the array that follows, whether it is in Fortran's order, and its type."""
    npy = np.lib.format
    read = (
        npy.read_array_header_1_0 if npy.read_magic(member) == (1, 0) else npy.read_array_header_2_0
    )
    shape, fortran_order, dtype = read(member)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded")
    return shape, fortran_order, dtype


class Members:
    """An open zip of NumPy arrays, on rank 0.

    Args:
        path: The file.
        files: What closes it.
        fault: What an error says of a file that cannot be read.
    """

    def __init__(self, path: Path, files: ExitStack, fault: str = "damaged or cut short") -> None:
        self._path, self._fault = path, fault
        try:
            stream = files.enter_context(path.open("rb"))
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from error
        with self.reading("its index"):
            self._archive = zipfile.ZipFile(stream)

    @contextmanager
    def reading(self, part: str) -> Iterator[None]:
        """Name the file and the part in any error."""
        try:
            yield
        except InputError:
            raise
        # A damaged zip fails in many ways, from BadZipFile to NotImplementedError.
        except Exception as error:
            raise InputError(
                f"{self._path} is {self._fault}: cannot read {part} ({error})"
            ) from error

    def sizes(self) -> dict[str, int]:
        """The bytes of each array, by its name."""
        entries = self._archive.infolist()
        return {e.filename[:-4]: e.file_size for e in entries if e.filename.endswith(".npy")}

    def open(self, name: str) -> IO[bytes]:
        """A member, as a stream."""
        return self._archive.open(f"{name}.npy")

    def array(self, name: str) -> np.ndarray:
        """A member. Its checksum is verified before it is parsed."""
        return np.load(io.BytesIO(self._archive.read(f"{name}.npy")), allow_pickle=False)


class Archive(Members):
    """The same with a header. ``versions`` has the latest of each format that may be in it."""

    def __init__(self, path: Path, versions: Mapping[str, int], files: ExitStack) -> None:
        super().__init__(path, files, "cut short, damaged or not a saved space")
        with self.reading("its header"):
            self.header = header = json.loads(self._archive.read("header.json"))
            if header["format"] not in versions:
                raise ValueError(f"it says {header['format']!r}")
            latest = versions[header["format"]]
            if header["version"] not in range(1, latest + 1):
                raise InputError(
                    f"{path} has format version {header['version']}, and this release reads "
                    f"versions 1 to {latest}; update dolfinx_netms"
                )


def require_finite(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The array, if it has a shape and only finite values."""
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"expected finite values of shape {shape}, found {array.shape}")
    return array


def require_same_network(
    path: PathLike, header: dict[str, Any], vertices: Floats, network: Network
) -> None:
    """Refuse a network that is not the one in a header. Collective."""
    fault = f"{path} was built for another network"
    if header["nodes"] != network.num_nodes:
        sizes = f"of {header['nodes']} nodes; this one has {network.num_nodes}"
        raise InputError(f"{fault}, {sizes}. {_IF_READ_DIFFERENTLY}")
    ours = fingerprint(network, vertices)
    if differing := [name for name in ours if ours[name] != header["fingerprint"].get(name)]:
        raise InputError(f"{fault}: the {' and '.join(differing)} differ. {_IF_READ_DIFFERENTLY}")
