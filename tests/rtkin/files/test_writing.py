import os

import pytest

from rtkin import FileError
from rtkin.files.text import write_text


def test_overwriting_never_puts_a_file_in_place_of_a_pipe_or_a_device(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(FileError, match="a device or a pipe"):
        write_text(tmp_path / "pipe", "text", overwrite=True)
    assert (tmp_path / "pipe").is_fifo()


def test_overwriting_a_link_changes_its_target(tmp_path):
    (tmp_path / "rig-3.toml").write_text("old")
    (tmp_path / "rig.toml").symlink_to("rig-3.toml")
    write_text(tmp_path / "rig.toml", "new", overwrite=True)
    assert (tmp_path / "rig.toml").is_symlink()
    assert (tmp_path / "rig-3.toml").read_text() == "new"


def test_overwriting_keeps_who_may_read_the_file(tmp_path):
    (tmp_path / "rig.toml").touch(mode=0o600)
    write_text(tmp_path / "rig.toml", "new", overwrite=True)
    assert (tmp_path / "rig.toml").stat().st_mode & 0o777 == 0o600


def test_the_longest_name_that_the_system_allows_can_be_written(tmp_path):
    write_text(path := tmp_path / ("a" * 255), "text")
    assert path.read_text() == "text"
