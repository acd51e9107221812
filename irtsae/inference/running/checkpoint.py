"""A run's progress in a folder, from which the same call goes on.

`run.json` says which run it is, `prepared.npz` holds what the search for the mode found, and each
other file a block of one chain. Every decision of a run follows from these, so resuming replays it.
Files appear whole or not at all, and hold no code.
"""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from irtsae.data.files.output import atomic_path, prepare_folder
from irtsae.errors import IrtsaeError, listing, warn
from irtsae.inference.sampler.legs import Block, Cursor, Leg

_RUN, _PREPARED = "run.json", "prepared.npz"
_OURS = re.compile(r"(\.[0-9a-f]{8}-)?(run\.json|prepared\.npz|[0-9a-f]+-\d+-\d+\.npz)")


class OtherRunError(IrtsaeError):
    """The checkpoint is of other data, another model, other settings or another version."""


class Checkpoint:
    """The checkpoint of one run. Without a folder it saves nothing and finds nothing.

    Parameters
    ----------
    identity
        All that a run must share with this one to be resumed by it.
    choices
        What was left to chance or to the machine. A resumed run keeps those of its first start.
    """

    def __init__(
        self, folder: str | os.PathLike[str] | None, identity: Mapping[str, Any],
        choices: Mapping[str, int],
    ) -> None:  # fmt: skip
        self.folder = None if folder is None else prepare_folder(folder, [], overwrite=False)
        self.choices, self.resumed = dict(choices), False
        if self.folder is None:
            return
        identity = json.loads(json.dumps(identity, default=lambda number: number.item()))
        if holds_a_run(self.folder):
            self.choices, self.resumed = _matching(self.folder, identity), True
            return
        if others := [p.name for p in self.folder.iterdir() if not _OURS.fullmatch(p.name)]:
            raise IrtsaeError(
                f"The checkpoint {self.folder} holds {listing(others)}, which no run put there. "
                "Give a new or empty folder."
            )
        clear(self.folder)  # of a start that came to nothing
        with atomic_path(self.folder / _RUN) as temporary:
            temporary.write_text(json.dumps({"identity": identity, "choices": self.choices}))

    def prepared(self) -> dict[str, np.ndarray] | None:
        return self._read(_PREPARED)

    def save_prepared(self, arrays: Mapping[str, np.ndarray]) -> None:
        if self.folder:  # blocks that began at another search's mode cannot follow this one
            clear(self.folder, keep=_RUN)
        self._write(_PREPARED, arrays)

    def block(self, leg: Leg, cursor: Cursor) -> Block | None:
        """The saved block that starts at `cursor`."""
        block = self._read(_name(leg, cursor))
        # On another processor the legs' whitening is the same only up to rounding.
        if block and np.allclose(block.pop("start"), cursor.z, atol=1e-4):
            return block
        return None

    def save_block(self, leg: Leg, cursor: Cursor, block: Block) -> None:
        self._write(_name(leg, cursor), block | {"start": cursor.z})

    def _read(self, name: str) -> dict[str, np.ndarray] | None:
        if self.folder is None or not (path := self.folder / name).exists():
            return None
        try:
            with path.open("rb") as file, np.load(file) as arrays:
                return dict(arrays)
        except (BadZipFile, EOFError, ValueError):
            warn(f"{path} is damaged, so the run goes on from before it.")
            return None

    def _write(self, name: str, arrays: Mapping[str, Any]) -> None:
        if self.folder:
            with atomic_path(self.folder / name) as temporary:
                np.savez(temporary, **arrays)


def holds_a_run(folder: Path) -> bool:
    """Whether there is anything to resume, or to lose."""
    return (folder / _RUN).is_file() and (folder / _PREPARED).is_file()


def clear(folder: Path, keep: str = "") -> None:
    """Delete a checkpoint's own files. `run.json` goes first, so that no part passes for whole."""
    for path in sorted(folder.iterdir(), key=lambda path: path.name != _RUN):
        if _OURS.fullmatch(path.name) and path.name != keep:
            path.unlink()


def _name(leg: Leg, cursor: Cursor) -> str:
    return f"{leg.seed:x}-{cursor.chain}-{cursor.done}.npz"


def _matching(folder: Path, identity: dict[str, Any]) -> dict[str, int]:
    """The choices of the run in `folder`, which must have this identity."""
    afresh = "To start afresh, delete that folder or use another (irtsae fit: --overwrite)."
    try:
        saved = json.loads((folder / _RUN).read_text())
        theirs, choices = dict(saved["identity"]), dict(saved["choices"])
    except (ValueError, KeyError, TypeError) as error:
        raise OtherRunError(f"{folder / _RUN} is damaged, or is no checkpoint. {afresh}") from error
    differences = [
        f"other {name}" if isinstance(value, dict) else f"{name}={theirs.get(name)}, not {value}"
        for name, value in identity.items()
        if theirs.get(name) != value
    ]
    if differences:
        raise OtherRunError(
            f"The checkpoint {folder} is of a run with {'; '.join(differences)}. To finish that "
            f"run, start it again as it was. {afresh}"
        )
    return choices
