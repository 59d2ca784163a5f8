import os

import pytest

import jtraffic as jt
from jtraffic.writing.disk import replacing


def test_an_interrupt_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "out").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert os.listdir(tmp_path) == ["out"]


def test_links_and_permissions_are_kept(tmp_path):
    (path := tmp_path / "out").write_text("old")
    path.chmod(0o640)
    (link := tmp_path / "link").symlink_to(path)
    with replacing(link) as temporary:
        temporary.write_text("new")
    assert link.is_symlink()
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o640)


def test_only_ordinary_files_in_existing_folders(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path, message in [(tmp_path, "folder"), (tmp_path / "pipe", "pipe"), (tmp_path / "a" / "b", "no such folder")]:
        with pytest.raises(jt.InputError, match=message), replacing(path):
            pass
