import pytest

import dolfinx_netms as netms
from dolfinx_netms.base.files import replacing


def test_failed_write_keeps_the_old_file_and_leaves_nothing(tmp_path):
    path = tmp_path / "result.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("result.txt", "old")]


def test_missing_folder_is_named(tmp_path):
    with pytest.raises(netms.InputError, match=r"no folder .*gone"), replacing(tmp_path / "gone/a"):
        pass
