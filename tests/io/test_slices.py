"""Arrays that pass between the ranks and a file in slices."""

import zipfile
from contextlib import ExitStack

from mpi4py import MPI

import numpy as np
import pytest

from dolfinx_netms import InputError
from dolfinx_netms.base.parallel import on_root
from dolfinx_netms.io.stored.archive import Members
from dolfinx_netms.io.stored.slices import read_rows, write_rows

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]
COMM = MPI.COMM_WORLD


@pytest.fixture(autouse=True)
def _small_slices(monkeypatch):
    monkeypatch.setattr("dolfinx_netms.io.stored.slices._SLICE_BYTES", 400)


def read(path, ids, count, **options):
    with ExitStack() as files:
        return read_rows(
            COMM, on_root(COMM, lambda: Members(path, files)), "a", ids, count, **options
        )


@pytest.mark.parametrize(("spacing", "transposed"), [(1, False), (7, False), (7, True)])
def test_numpy_reads_what_the_ranks_write(shared_tmp_path, spacing, transposed):
    path, whole = shared_tmp_path / "rows.npz", np.arange(120.0).reshape(40, 3)
    # Some rows are on two ranks, and a third rank has none.
    rows = [np.arange(0 if COMM.size == 1 else 15, 40)[::-1], np.arange(20), np.arange(0)][
        COMM.rank
    ]
    with ExitStack() as files:
        archive = on_root(COMM, lambda: files.enter_context(zipfile.ZipFile(path, "w")))
        write_rows(COMM, archive, "a", whole[rows], spacing * rows, 40, transposed=transposed)
    COMM.barrier()
    with np.load(path) as arrays:
        assert np.array_equal(arrays["a"], whole.T if transposed else whole)
    assert np.array_equal(read(path, spacing * rows, 40, transposed=transposed), whole[rows])


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("order", "CF")
def test_the_ranks_read_what_numpy_writes(shared_tmp_path, save, order):
    path, whole = shared_tmp_path / "rows.npz", np.arange(180).reshape(30, 2, 3)
    on_root(COMM, lambda: save(path, a=np.asarray(whole, order=order)))
    ids = np.arange(COMM.rank, 30, COMM.size)
    assert np.array_equal(read(path, ids, 30, tail=(2, 3)), whole[ids])


def test_damage_is_an_error_on_every_rank(shared_tmp_path):
    path, whole = shared_tmp_path / "rows.npz", np.append(np.arange(999.0), np.nan)
    ids = np.arange(COMM.rank, 1000, COMM.size)
    on_root(COMM, lambda: np.savez(path, a=whole))
    with pytest.raises(InputError, match="expected 999 rows"):
        read(path, ids[ids < 999], 999)
    with pytest.raises(InputError, match="finite"):
        read(path, ids, 1000, finite=True)
    on_root(COMM, lambda: path.write_bytes(path.read_bytes().replace(whole[9].tobytes(), bytes(8))))
    with pytest.raises(InputError, match="CRC"):
        read(path, ids, 1000)
