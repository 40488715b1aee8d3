import errno
import os
import stat

import filelock
import pytest

from jgir._core.errors import InputError
from jgir._io.atomic import open_atomically, sole_user, write_atomically

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")


def test_text_is_utf8_and_no_temporary_file_stays(tmp_path):
    write_atomically(tmp_path / "a", b"old")
    write_atomically(tmp_path / "a", "°C\n")
    assert (tmp_path / "a").read_bytes() == b"\xc2\xb0C\n"
    assert os.listdir(tmp_path) == ["a"]


def test_interrupted_write_keeps_the_old_content(tmp_path):
    write_atomically(tmp_path / "a", "old")
    with pytest.raises(KeyboardInterrupt), open_atomically(tmp_path / "a") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert (tmp_path / "a").read_text() == "old"
    assert os.listdir(tmp_path) == ["a"]


def test_what_a_kill_left_is_removed_but_not_the_file_of_a_writer_at_work(tmp_path):
    for name in (".a.0123456789ab.tmp", ".a.mine.tmp"):
        (tmp_path / name).write_text("half")
    with open_atomically(tmp_path / "a") as slow:
        slow.write(b"slow")
        write_atomically(tmp_path / "a", "quick")
    assert (tmp_path / "a").read_text() == "slow"
    assert sorted(os.listdir(tmp_path)) == [".a.mine.tmp", "a"]


@posix
def test_new_file_follows_the_umask_and_old_file_keeps_its_mode(tmp_path):
    path = tmp_path / "a"
    umask = os.umask(0o027)
    try:
        write_atomically(path, "1")
    finally:
        os.umask(umask)
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
    path.chmod(0o600)
    write_atomically(path, "2")
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


@posix
def test_link_is_followed(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "target")
    write_atomically(tmp_path / "link", "new")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "target").read_text() == "new"


@posix
def test_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    end = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    write_atomically(tmp_path / "pipe", "through")
    assert os.read(end, 100) == b"through"
    os.close(end)


@pytest.mark.parametrize("name", ["absent/a", "."])
def test_unwritable_path_is_an_input_error(tmp_path, name):
    with pytest.raises(InputError, match="Cannot write"):
        write_atomically(tmp_path / name, "x")
    assert os.listdir(tmp_path) == []


def test_a_second_user_is_refused_until_the_first_is_done(tmp_path):
    for _ in range(2):
        with sole_user(tmp_path / "a"), pytest.raises(InputError, match="in use by another"):
            sole_user(tmp_path / "a").__enter__()
    assert os.listdir(tmp_path) == []


def test_a_file_system_without_locks_is_usable(tmp_path, monkeypatch):
    def unsupported(descriptor, blocking):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock, "lock_descriptor", unsupported)
    with sole_user(tmp_path / "a"):
        write_atomically(tmp_path / "a", "new")
    assert os.listdir(tmp_path) == ["a"]
