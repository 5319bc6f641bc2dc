"""Writing a checkpoint's file so that it appears under its name only once all of it is on disk."""

import errno
import os
import uuid
from pathlib import Path

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)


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
    except OSError as error:
        remedy = "Free some space" if error.errno in _DISK_FULL else "Make the folder writable"
        raise OSError(
            error.errno,
            f"Cannot write to the checkpoint {path.parent}: {error.strerror}. Earlier batches "
            f"are safe. {remedy}, and run again to resume.",
        ) from error
    finally:
        temporary.unlink(missing_ok=True)


def _publish_if_absent(temporary: Path, path: Path) -> None:
    try:
        os.link(temporary, path)  # unlike a rename, a link fails if the name is taken
    except OSError:
        if not path.exists():  # then this file system has no links
            os.replace(temporary, path)
