"""Finished batches on disk. docs/simulation.md describes the format."""

import errno
import io
import json
import os
import re
import uuid
import zipfile
import zlib
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from jaxgmm.core.errors import InputError, warn
from jaxgmm.simulation.batches import Outputs, Schema
from jaxgmm.simulation.cells import GENERATOR, Cell

FORMAT, VERSION = "jaxgmm-checkpoint", 1
_MANIFEST = "manifest.json"
_BATCH = re.compile(r"([0-9a-f]{16})-(\d+)-(\d+)\.npz")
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


class Checkpoint:
    """A folder with a manifest, and one file for each batch. Opening it writes nothing."""

    def __init__(self, path: Any, trial: str, seed: int, schema: Schema) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint must be the path of a folder, not {path!r}.")
        self.path = Path(path)
        self.identity = {"trial": trial, "seed": seed, "generator": GENERATOR, "outputs": schema}
        if any(part.is_file() for part in (self.path, *self.path.parents)):
            raise InputError(
                f"The checkpoint {self.path} is a file, or lies under one. Give a folder, new or "
                "from an earlier run."
            )
        names = sorted(os.listdir(self.path)) if self.path.exists() else []
        if _MANIFEST in names:
            self._check_manifest()
        elif (
            any(not name.startswith(".") for name in names) and not (self.path / _MANIFEST).exists()
        ):
            raise self.refusal(f"it holds files, but no {_MANIFEST}")
        self._files: dict[str, list[tuple[int, int, str]]] = defaultdict(list)
        for found in filter(None, map(_BATCH.fullmatch, names)):
            self._files[found[1]].append((int(found[2]), int(found[3]), found[0]))
        self._claimed = _MANIFEST in names
        self.damaged: list[str] = []

    def refusal(self, reason: str) -> InputError:
        return InputError(
            f"The checkpoint {self.path} is not from this experiment: {reason}. It was left as it "
            "is. Use another folder."
        )

    def _check_manifest(self) -> None:
        try:
            stored = json.loads((self.path / _MANIFEST).read_text(encoding="utf-8"))
            is_ours, version = stored["format"] == FORMAT, int(stored["version"])
        except (ValueError, KeyError, TypeError):
            raise self.refusal(f"its {_MANIFEST} is damaged, or is another program's") from None
        if not is_ours or version != VERSION:
            raise self.refusal(
                f"it has format {stored['format']!r}, version {version}, which needs a newer jaxgmm"
            )
        for name, own in self.identity.items():
            theirs = stored.get(name)
            if name == "outputs" and isinstance(theirs, dict) and isinstance(own, dict):
                theirs, own = (
                    sorted(theirs),
                    sorted(own),
                )  # shapes may vary by cell, and are checked there
            if theirs != own:
                raise self.refusal(f"its {name} is {theirs!r}, and this run's is {own!r}")

    def others(self, cells: list[Cell]) -> dict[str, Any] | None:
        """The values of a stored cell, if the folder has batches and none is from these cells."""
        if not self._files or any(cell.digest in self._files for cell in cells):
            return None
        for files in self._files.values():
            try:
                with np.load(self.path / files[0][2], allow_pickle=False) as archive:
                    return json.loads(json.loads(archive["header"].tobytes())["cell"])
            except _DAMAGE:
                continue
        return None

    def read(self, cell: Cell, reps: int, schema: Schema) -> list[tuple[int, Outputs]]:
        """The cell's sound batches that start below `reps`, each with its first number."""
        found = []
        for start, stop, name in sorted(self._files.get(cell.digest, [])):
            if start >= reps:
                continue
            try:
                with (
                    open(self.path / name, "rb") as file,
                    np.load(file, allow_pickle=False) as archive,
                ):
                    header = json.loads(archive["header"].tobytes())
                    outputs = {
                        output: archive[f"output{k}"] for k, output in enumerate(header["outputs"])
                    }
                if (header["cell"], header["start"], header["stop"]) != (
                    cell.text,
                    start,
                    stop,
                ) or any(len(part) != stop - start for part in outputs.values()):
                    raise ValueError("its contents do not match its name")
            except _DAMAGE as error:
                warn(
                    f"The checkpoint's batch {name} is damaged or cut off ({error}). It will be "
                    "computed again."
                )
                self.damaged.append(name)
                continue
            stored = {
                output: [str(part.dtype), list(part.shape[1:])] for output, part in outputs.items()
            }
            if stored != schema:
                raise self.refusal(f"its outputs are {stored}, and this run's are {schema}")
            if (header["trial"], header["seed"]) != (self.identity["trial"], self.identity["seed"]):
                raise self.refusal(
                    f"the batch {name} is from the trial {header['trial']!r} with seed "
                    f"{header['seed']}"
                )
            found.append((start, outputs))
        return found

    def claim(self) -> None:
        """Write the manifest.

        Of two runs that start together one wins, and the other is checked.
        """
        self.path.mkdir(parents=True, exist_ok=True)
        for name in self.damaged:
            (self.path / name).unlink(missing_ok=True)
        if not self._claimed:
            text = json.dumps({"format": FORMAT, "version": VERSION, **self.identity}, indent=2)
            self._write(_MANIFEST, text.encode(), exclusive=True)
            self._check_manifest()

    def write(self, cell: Cell, start: int, stop: int, outputs: Outputs) -> None:
        header = {
            "trial": self.identity["trial"],
            "seed": self.identity["seed"],
            "cell": cell.text,
            "start": start,
            "stop": stop,
            "outputs": list(outputs),
        }
        arrays: dict[str, Any] = {f"output{k}": part for k, part in enumerate(outputs.values())}
        np.savez(
            buffer := io.BytesIO(),
            header=np.frombuffer(json.dumps(header).encode(), np.uint8),
            **arrays,
        )
        self._write(f"{cell.digest}-{start}-{stop}.npz", buffer.getvalue())

    def _write(self, name: str, content: bytes, exclusive: bool = False) -> None:
        """A file appears under its name only once all of it is on disk."""
        temporary = self.path / f".{uuid.uuid4().hex}.tmp"
        try:
            with open(temporary, "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if exclusive:
                try:
                    os.link(temporary, self.path / name)
                    return
                except OSError:  # it exists, or this file system has no links
                    if (self.path / name).exists():
                        return
            os.replace(temporary, self.path / name)
        except OSError as error:
            remedy = (
                "Free some space"
                if error.errno in (errno.ENOSPC, errno.EDQUOT)
                else "Make the folder writable"
            )
            raise OSError(
                error.errno,
                f"Cannot write to the checkpoint {self.path}: {error.strerror}. Earlier batches "
                f"are safe. {remedy}, and run again to resume.",
            ) from error
        finally:
            temporary.unlink(missing_ok=True)
