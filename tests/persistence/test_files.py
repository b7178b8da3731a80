import errno
import os
import stat
import zipfile
from pathlib import Path

import pytest
import torch

from knf_forecast.persistence import files
from knf_forecast.persistence.files import check_archive, write_together

pytestmark = pytest.mark.skipif(os.name != "posix", reason="these are POSIX permissions")
PATH = Path("model")


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.mark.parametrize("wanted", [0o600, 0o640, 0o666])
def test_a_replaced_file_keeps_its_mode_and_a_new_one_follows_the_umask(wanted):
    write_together({PATH: b"old"})
    assert mode(PATH) == 0o644
    PATH.chmod(wanted)
    os.utime(PATH, (0, 0))
    write_together({PATH: b"new"})
    assert (mode(PATH), PATH.read_bytes()) == (wanted, b"new")
    assert PATH.stat().st_mtime > 0 and os.listdir() == ["model"]


def test_the_temporary_file_is_private_from_its_creation(monkeypatch):
    PATH.touch(0o600)
    modes, copy_permissions = [], files._copy_permissions

    def spy(source, copy):
        modes.append(mode(copy))
        copy_permissions(source, copy)

    monkeypatch.setattr(files, "_copy_permissions", spy)
    write_together({PATH: b"secret"})
    assert modes == [0o600]


def test_a_symbolic_link_stays_and_its_target_is_replaced():
    target = Path("store/model")
    target.parent.mkdir()
    target.touch(0o600)
    PATH.symlink_to(target)
    write_together({PATH: b"new"})
    assert PATH.is_symlink() and (mode(target), target.read_bytes()) == (0o600, b"new")


def test_what_cannot_be_written_is_named_and_no_other_file_changes(monkeypatch):
    PATH.write_bytes(b"old")
    os.mkfifo("pipe")
    os.mkdir("folder")
    Path("locked").touch(0o444)
    monkeypatch.setattr(os, "access", lambda path, _: bool(mode(path) & stat.S_IWUSR))
    for name in ("pipe", "folder", "locked", "missing/model"):
        with pytest.raises(OSError, match=name):
            write_together({PATH: b"new", Path(name): b"new"})
    assert PATH.read_bytes() == b"old"


def test_each_damaged_byte_of_an_archive_is_refused_or_changes_nothing():
    with zipfile.ZipFile(PATH, "w") as archive:
        archive.writestr("weights", bytes(range(50)))
    check_archive(PATH)
    whole = PATH.read_bytes()
    for at in range(len(whole)):
        PATH.write_bytes(whole[:at] + bytes([whole[at] ^ 0xFF]) + whole[at + 1 :])
        try:
            check_archive(PATH)
        except ValueError as error:
            assert "model is truncated or damaged" in str(error)
        else:
            assert zipfile.ZipFile(PATH).read("weights") == bytes(range(50))


def test_an_archive_that_torch_wrote_without_checksums_is_accepted():
    torch.serialization.set_crc32_options(False)
    try:
        torch.save(torch.ones(9), PATH)
    finally:
        torch.serialization.set_crc32_options(True)
    check_archive(PATH)


def test_a_read_only_folder_is_reported_by_the_users_path(monkeypatch):
    def refuse(path, *_, **__):
        raise PermissionError(errno.EACCES, "Permission denied", path)

    # Real permissions would not stop root.
    monkeypatch.setattr(os, "open", refuse)
    with pytest.raises(PermissionError) as raised:
        write_together({PATH: b"new"})
    assert raised.value.filename == "model"
