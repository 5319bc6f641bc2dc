"""Finished batches on disk. docs/simulation.md describes the format."""

import errno
import functools
import io
import json
import os
import re
import uuid
import zipfile
import zlib
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.npyio import NpzFile

from jaxgmm.core.errors import InputError, warn
from jaxgmm.simulation.batches import CHECKED, Batch, Job, Plan, differing_output
from jaxgmm.simulation.grid import Cell, cells_of
from jaxgmm.simulation.trial import (
    GENERATOR,
    MOST_REPLICATIONS,
    Collector,
    Outputs,
    Schema,
    Trial,
    schema_of,
)

FORMAT = "jaxgmm-checkpoint"
VERSION = 1

_MANIFEST = "manifest.json"
_BATCH_NAME = re.compile(r"(?P<digest>[0-9a-f]{16})-(?P<start>\d+)-(?P<stop>\d+)\.npz")
# Unpacking a damaged archive in memory raises one of these, depending on where the damage lies.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    ValueError,
    KeyError,
    OSError,
    NotImplementedError,
    RuntimeError,
)

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)  # some file systems, for any folder


class StoredBatch(NamedTuple):
    start: int
    outputs: Outputs


class _BatchFile(NamedTuple):
    start: int
    stop: int
    name: str


class Checkpoint:
    """A checkpoint is a folder with a manifest, and one file for each batch.

    Nothing is written before `claim`, so a folder that is refused is left as it was.
    """

    def __init__(
        self, path: str | os.PathLike[str], trial_name: str, seed: int, schema: Schema
    ) -> None:
        self._folder = _checked_folder(path)
        self._trial_name = trial_name
        self._seed = seed
        self._schema = schema
        self._damaged: dict[str, int] = {}  # by name, the checksum of what was read

        names = sorted(os.listdir(self._folder)) if self._folder.exists() else []
        self._is_claimed = _MANIFEST in names
        if self._is_claimed:
            self._check_manifest()
        else:
            self._check_unused(names)
        self._files = _batch_files_by_digest(names)

    def refusal(self, reason: str) -> InputError:
        """Make the error for a folder that this run must not use."""
        return InputError(
            f"The checkpoint {self._folder} is not from this experiment: {reason}. It was left as "
            "it is. Use another folder."
        )

    def unrelated_values(self, cells: list[Cell]) -> dict[str, Any] | None:
        """Return some stored cell's values, if there are batches and none is from these cells."""
        if not self._files or any(cell.digest in self._files for cell in cells):
            return None
        for files in self._files.values():
            content = self._content(files[0].name)
            try:
                with _archive(content or b"") as archive:
                    return json.loads(_header_of(archive)["cell"])
            except _DAMAGE:
                continue
        return None

    def read(self, cell: Cell, reps: int, schema: Schema) -> list[StoredBatch]:
        """Return the cell's sound batches that start below `reps`, in order."""
        batches = []
        for file in sorted(self._files.get(cell.digest, [])):
            if file.start >= reps:
                continue
            content = self._content(file.name)
            if content is None:
                continue
            try:
                header, outputs = _unpacked(content, file, cell)
            except _DAMAGE as error:
                warn(
                    f"The checkpoint's batch {file.name} is damaged or cut off ({error}). It will "
                    "be computed again."
                )
                self._damaged[file.name] = zlib.crc32(content)
            else:
                self._check_batch(file, header, outputs, schema)
                batches.append(StoredBatch(file.start, outputs))
        return batches

    def claim(self) -> None:
        """Make the folder this experiment's, and remove the batches that proved damaged."""
        make_folder(self._folder)
        for name, checksum in self._damaged.items():
            # If it now reads otherwise, the fault was in the reading, or another run has mended it.
            content = self._content(name)
            if content is not None and zlib.crc32(content) == checksum:
                (self._folder / name).unlink(missing_ok=True)
        if not self._is_claimed:
            # Of two runs that start together one writes the manifest, and the other is checked.
            text = json.dumps(self._manifest(), indent=2)
            write_whole(self._folder / _MANIFEST, text.encode(), overwrite=False)
            self._check_manifest()

    def write(self, batch: Batch, outputs: Outputs) -> None:
        header = {
            "trial": self._trial_name,
            "seed": self._seed,
            "cell": batch.cell.text,
            "start": batch.start,
            "stop": batch.stop,
            "outputs": list(outputs),
        }
        arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
        # The arrays go by number, since the user's names may not suit an archive.
        for number, values in enumerate(outputs.values()):
            arrays[f"output{number}"] = values
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        name = f"{batch.cell.digest}-{batch.start}-{batch.stop}.npz"
        write_whole(self._folder / name, buffer.getvalue(), overwrite=True)

    # The manifest

    def _manifest(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "version": VERSION,
            "trial": self._trial_name,
            "seed": self._seed,
            "generator": GENERATOR,
            "outputs": self._schema,
        }

    def _check_unused(self, names: list[str]) -> None:
        has_files = any(not name.startswith(".") for name in names)
        # Another run may have claimed the folder while it was being listed.
        if has_files and not (self._folder / _MANIFEST).exists():
            raise self.refusal(f"it holds files, but no {_MANIFEST}")

    def _read_manifest(self) -> dict[str, Any]:
        try:
            manifest = json.loads((self._folder / _MANIFEST).read_text(encoding="utf-8"))
            stored_format = manifest["format"]
            version = int(manifest["version"])
        except (ValueError, KeyError, TypeError):
            raise self.refusal(f"its {_MANIFEST} is damaged, or is another program's") from None
        if stored_format != FORMAT or version != VERSION:
            raise self.refusal(
                f"it has format {stored_format!r}, version {version}, which needs a newer jaxgmm"
            )
        return manifest

    def _check_manifest(self) -> None:
        stored_manifest = self._read_manifest()
        own_manifest = self._manifest()
        for field in ("trial", "seed", "generator", "outputs"):
            stored = stored_manifest.get(field)
            own = own_manifest[field]
            if field == "outputs" and isinstance(stored, dict):
                # Only the names: shapes may vary by cell, and are checked in each batch.
                stored = sorted(stored)
                own = sorted(own)
            if stored != own:
                raise self.refusal(f"its {field} is {stored!r}, and this run's is {own!r}")

    # The batches

    def _content(self, name: str) -> bytes | None:
        """Read a file, unless it has gone. A failure to read says nothing about what it holds."""
        try:
            with open(self._folder / name, "rb") as stream:
                return stream.read()
        except FileNotFoundError:  # another run has found it damaged
            return None
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot read {name} in the checkpoint {self._folder}: {error.strerror or error}. "
                "It was left as it is. Run again once it can be read, or remove it to have it "
                "computed again.",
            ) from error

    def _check_batch(
        self, file: _BatchFile, header: dict[str, Any], outputs: Outputs, schema: Schema
    ) -> None:
        stored_schema = schema_of(outputs)
        if stored_schema != schema:
            raise self.refusal(f"its outputs are {stored_schema}, and this run's are {schema}")
        if header["trial"] != self._trial_name or header["seed"] != self._seed:
            raise self.refusal(
                f"the batch {file.name} is from the trial {header['trial']!r} with seed "
                f"{header['seed']}"
            )


def _checked_folder(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"checkpoint must be the path of a folder, not {path!r}.")
    folder = Path(path)
    if folder.is_file() or any(parent.is_file() for parent in folder.parents):
        raise InputError(
            f"The checkpoint {folder} is a file, or lies under one. Give a folder, new or "
            "from an earlier run."
        )
    return folder


def _batch_files_by_digest(names: list[str]) -> dict[str, list[_BatchFile]]:
    files = defaultdict(list)
    for name in names:
        match = _BATCH_NAME.fullmatch(name)
        if match is not None:
            files[match["digest"]].append(_BatchFile(int(match["start"]), int(match["stop"]), name))
    return files


def _archive(content: bytes) -> NpzFile:
    return np.load(io.BytesIO(content), allow_pickle=False)


def _unpacked(content: bytes, file: _BatchFile, cell: Cell) -> tuple[dict[str, Any], Outputs]:
    """Return a batch's header and outputs, or raise one of the errors that mean damage."""
    with _archive(content) as archive:
        header = _header_of(archive)
        names = header["outputs"]
        outputs = {name: archive[f"output{number}"] for number, name in enumerate(names)}
    described = (header["cell"], header["start"], header["stop"])
    expected = (cell.text, file.start, file.stop)
    length = file.stop - file.start
    if described != expected or any(len(values) != length for values in outputs.values()):
        raise ValueError("its contents do not match its name")
    return header, outputs


def _header_of(archive: NpzFile) -> dict[str, Any]:
    return json.loads(archive["header"].tobytes())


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


def resume(path: str | os.PathLike[str], job: Job, plan: Plan, collector: Collector) -> Checkpoint:
    """Hand a folder's batches to the collector, and return it as a checkpoint to write to."""
    checkpoint = Checkpoint(path, _trial_name(job.trial), job.seed, plan.schemas[0])
    _verify_unrelated_cell(checkpoint, job, plan.cells)
    for place in plan.order:
        cell = plan.cells[place]
        batches = checkpoint.read(cell, collector.reps, plan.schemas[place])
        if batches:
            _verify(checkpoint, job, cell, batches[0], plan.batch_sizes[place])
        for batch in batches:
            collector.add(place, batch.start, batch.outputs)
    checkpoint.claim()
    return checkpoint


def _trial_name(trial: Trial) -> str:
    """Name a trial without its module, which is __main__ in a script and another on import."""
    while isinstance(trial, functools.partial):
        trial = trial.func
    return str(getattr(trial, "__name__", type(trial).__name__))


def _verify_unrelated_cell(checkpoint: Checkpoint, job: Job, cells: list[Cell]) -> None:
    """If all of this run's cells are new they test nothing, so verify a stored one instead."""
    values = checkpoint.unrelated_values(cells)
    if values is None:
        return
    own_names = sorted(cells[0].values)
    if set(values) != set(own_names):
        raise checkpoint.refusal(
            f"its grid has the names {sorted(values)}, and this run's has {own_names}"
        )
    cell = _rebuilt_cell(values, like=cells[0])
    if cell is None:
        return
    batches = checkpoint.read(cell, MOST_REPLICATIONS, job.program(cell).schema)
    if batches:
        _verify(checkpoint, job, cell, batches[0], batch_size=CHECKED)


def _rebuilt_cell(values: dict[str, Any], like: Cell) -> Cell | None:
    """Make a cell of stored values, or return None if JSON cannot have kept values of this kind."""
    if not all(isinstance(value, int | float | str | None) for value in like.values.values()):
        return None
    grid = {name: [values[name]] for name in like.values}
    for name in like.traced:
        grid[name] = [float(values[name])]  # a whole float is stored as an integer
    return cells_of(grid, static=list(like.static))[0]


def _verify(
    checkpoint: Checkpoint, job: Job, cell: Cell, stored: StoredBatch, batch_size: int
) -> None:
    """Compute the start of a stored batch again, and refuse the checkpoint if it differs."""
    name = differing_output(job, cell, stored.start, stored.outputs, batch_size)
    if name is not None:
        raise checkpoint.refusal(
            f"the trial has changed, and no longer gives the stored {name!r} in the cell "
            f"{cell.text}"
        )
