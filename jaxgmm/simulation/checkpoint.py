"""Finished batches on disk. docs/simulation.md describes the format."""

import io
import json
import os
import re
import zipfile
import zlib
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.npyio import NpzFile

from jaxgmm.core.errors import InputError, warn
from jaxgmm.simulation.batches import Batch
from jaxgmm.simulation.cells import Cell
from jaxgmm.simulation.generator import GENERATOR
from jaxgmm.simulation.outputs import Outputs, Schema, schema_of
from jaxgmm.simulation.writing import make_folder, write_whole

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
