"""Write files so that a failure leaves the earlier ones as they were, and detect damaged ones."""

import errno
import os
import secrets
import shutil
import stat
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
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


@contextmanager
def staging(targets: Mapping[str, Path]) -> Iterator[Path]:
    """Yield a private folder to write files in, for code that writes straight to a path.

    If the block succeeds, each file in the folder replaces the target that its name maps to.
    """
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)
        write_together({targets[path.name]: path.read_bytes() for path in Path(folder).iterdir()})


def write_together(files: Mapping[Path, bytes]) -> None:
    """Replace all of `files` or, on an error, none of them.

    Each is written under a temporary name and then renamed. As with a plain `open(path, "wb")`,
    an existing file keeps its permissions, and a symbolic link is followed and stays a link.
    """
    contents = {Path(os.path.realpath(path)): content for path, content in files.items()}
    for path in contents:
        _check_writable(path)
    previous = {path: path.read_bytes() for path in contents if path.exists()}
    temporary = {path: path.with_name(f".{secrets.token_hex(8)}.new") for path in contents}
    replaced = []
    try:
        for path, content in contents.items():
            _write_replacement(temporary[path], path, content)
        for path in contents:
            os.replace(temporary[path], path)
            replaced.append(path)
    except BaseException:
        for path in replaced:
            if path in previous:
                path.write_bytes(previous[path])
            else:
                path.unlink()
        raise
    finally:
        for path in temporary.values():
            path.unlink(missing_ok=True)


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
