"""Writing a checkpoint's file so that it appears under its name only once all of it is on disk."""

import errno
import os
import uuid
from pathlib import Path

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)  # some file systems, for any folder


def make_folder(folder: Path) -> None:
    """Make a folder and any that it lies in, so that they outlast a loss of power."""
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path in missing:
            _sync_folder(path.parent)
    except OSError as error:
        raise _explained(error, folder) from error


def write_whole(path: Path, content: bytes, *, overwrite: bool) -> None:
    """Write a file. Without `overwrite`, one that is already there is left as it is."""
    temporary = path.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        with open(temporary, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if overwrite:
            os.replace(temporary, path)
        else:
            _publish_if_absent(temporary, path)
        _sync_folder(path.parent)
    except OSError as error:
        raise _explained(error, path.parent) from error
    finally:
        temporary.unlink(missing_ok=True)


def _explained(error: OSError, folder: Path) -> OSError:
    remedy = "Free some space" if error.errno in _DISK_FULL else "Make the folder writable"
    return OSError(
        error.errno,
        f"Cannot write to the checkpoint {folder}: {error.strerror}. Earlier batches are safe. "
        f"{remedy}, and run again to resume.",
    )


def _sync_folder(folder: Path) -> None:
    """A file's name is part of its folder, and is not on disk until that is."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # Windows opens no folder
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
    finally:
        os.close(descriptor)


def _publish_if_absent(temporary: Path, path: Path) -> None:
    try:
        os.link(temporary, path)  # unlike a rename, a link fails if the name is taken
    except OSError:
        if not path.exists():  # then this file system has no links
            os.replace(temporary, path)
