"""Write files so that a failure leaves the earlier ones as they were, and detect damaged ones."""

import errno
import os
import secrets
import shutil
import stat
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

# The modes with which a file is created, before the process's umask narrows them.
_OWNER_ONLY = 0o600
_USUAL_MODE = 0o666


def check_archive(path: str | Path) -> None:
    """Raise a `ValueError` that names `path` unless it is a zip archive with correct checksums.

    torch and sktime both save zip archives, which hold a CRC-32 for each entry. `torch.load` does
    not compare them, so without this check a damaged file could load with wrong weights.
    """
    problem = f"{path} is truncated or damaged, or is not a saved model"
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                # After `torch.serialization.set_crc32_options(False)`, every checksum is zero.
                has_checksums = any(entry.CRC for entry in archive.infolist())
                damaged_entry = archive.testzip() if has_checksums else None
        except Exception as error:  # Which error zipfile raises depends on where the damage lies.
            raise ValueError(f"{problem}: {error}") from error
    if damaged_entry is not None:
        raise ValueError(f"{problem}: its entry {damaged_entry!r} fails its checksum.")


def bytes_written_by(write: Callable[[str], object], target: Path) -> bytes:
    """Return the contents for `target`, from code that can only write straight to a path."""
    with _errors_naming(target), tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder, target.name)
        write(str(scratch))
        return scratch.read_bytes()


def write_together(files: Mapping[Path, bytes]) -> None:
    """Replace all of `files`, in their order, or on an error none of them.

    As with a plain `open(path, "wb")`, an existing file keeps its permissions, and a symbolic link
    is followed and stays a link.

    Another process may be saving to the same paths. Whichever renames last sees the final state,
    and writes again if that is a mixture. So one whole set is left, and no lock file is needed.
    """
    while True:
        _replace_all(files)
        is_ours = [path.read_bytes() == content for path, content in files.items()]
        if all(is_ours) or not any(is_ours):
            return


def _replace_all(files: Mapping[Path, bytes]) -> None:
    """Write each file under a temporary name, and then rename them all."""
    for path in files:
        _check_writable(path)
    previous = {path: path.read_bytes() for path in files if path.exists()}
    real = {path: Path(os.path.realpath(path)) for path in files}
    temporary = {path: real[path].with_name(f".{secrets.token_hex(8)}.new") for path in files}
    replaced = []
    try:
        for path, content in files.items():
            with _errors_naming(path):
                _write_replacement(temporary[path], real[path], content)
        for path in files:
            with _errors_naming(path):
                os.replace(temporary[path], real[path])
            replaced.append(path)
    except BaseException:
        for path in replaced:
            if path in previous:
                real[path].write_bytes(previous[path])
            else:
                real[path].unlink()
        raise
    finally:
        for path in temporary.values():
            # On a read-only disk even this fails, which must not hide the first error.
            with suppress(OSError):
                path.unlink()


@contextmanager
def _errors_naming(path: Path) -> Iterator[None]:
    """Have an `OSError` name the user's `path`, and not a temporary file or nothing at all."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


def _check_writable(path: Path) -> None:
    """Refuse a missing folder, and what a rename would replace although it should not."""
    if not path.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "There is no folder to save this file in", str(path))
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, "Cannot save over a folder", str(path))
    if path.exists() and not path.is_file():
        raise OSError(errno.EINVAL, "Cannot save over what is not a regular file", str(path))
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, "Cannot save over a read-only file", str(path))


def _write_replacement(temporary: Path, target: Path, content: bytes) -> None:
    """Write `content` to a new file that is at no moment more readable than `target`."""
    replaces = target.exists()
    create = partial(os.open, mode=_OWNER_ONLY if replaces else _USUAL_MODE)
    with open(temporary, "xb", opener=create) as file:
        if replaces:
            _copy_permissions(target, temporary)
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _copy_permissions(source: Path, copy: Path) -> None:
    """Give `copy` the owner, group, mode and access list of `source`, as far as is allowed."""
    wanted = source.stat()
    if hasattr(os, "chown"):
        # In two steps, since most users may change a file's group but not its owner.
        with suppress(OSError):
            os.chown(copy, -1, wanted.st_gid)
        with suppress(OSError):
            os.chown(copy, wanted.st_uid, -1)
    if copy.stat().st_gid == wanted.st_gid:
        shutil.copystat(source, copy)
    else:
        # The rights of the old group must not pass to another one.
        copy.chmod(stat.S_IMODE(wanted.st_mode) & ~stat.S_IRWXG)
