"""A run's progress in a folder, from which the same call goes on.

`run.json` says which run it is, `prepared.npz` holds what the search for the mode gave, and each
other file a block of one chain. Every decision of a run follows from these, so resuming replays it.
Files appear whole or not at all, hold no code, and count only if they bear the run's stamp.
"""

import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import joblib
import numpy as np
import xarray as xr
from pytensor.graph.traversal import ancestors

from irtsae.data.files.output import atomic_path, locked, prepare_folder
from irtsae.errors import IrtsaeError, listing, warn
from irtsae.inference.sampler.chains import Block, Cursor, Leg
from irtsae.models.types import Tensor

_RUN, _PREPARED = "run.json", "prepared.npz"
_ARRAYS = re.compile(r"prepared\.npz|[0-9a-f]+(-(0|[1-9]\d*)){2}\.npz")
_HIDDEN = ".irtsae-*"  # locks and half-written files


class OtherRunError(IrtsaeError):
    """The checkpoint is of other data, another model, other settings or another version."""


@contextmanager
def held(path: str | os.PathLike[str] | None) -> Iterator[Path | None]:
    """The folder for a checkpoint, if one is named, locked against other runs."""
    if path is None:
        yield None
        return
    with locked(folder := prepare_folder(path, [], overwrite=False)):
        for fragment in folder.glob(f"{_HIDDEN}-*.npz"):
            fragment.unlink()
        yield folder


class Checkpoint:
    """The checkpoint of one run, in a `held` folder. Without one it saves and finds nothing.

    Parameters
    ----------
    identity
        All that a run must share with this one to be resumed by it.
    choices
        What was left to chance or to the machine. A resumed run keeps those of its first start.
    """

    def __init__(
        self, folder: Path | None, identity: Mapping[str, Any], choices: Mapping[str, int]
    ) -> None:
        self.folder, self.choices, self.resumed = folder, dict(choices), False
        if folder is None:
            return
        identity = json.loads(json.dumps(identity, default=lambda number: number.item()))
        if holds_a_run(folder):
            self.choices, self.resumed = _matching(folder, identity), True
        else:
            clear(folder)  # of a start that came to nothing
            if others := [path.name for path in folder.iterdir() if not path.match(_HIDDEN)]:
                raise IrtsaeError(
                    f"The checkpoint {folder} holds {listing(others)}, which belong to no run. "
                    "Give a new or empty folder."
                )
            with atomic_path(folder / _RUN) as temporary:
                temporary.write_text(json.dumps({"identity": identity, "choices": self.choices}))
        self._stamp = joblib.hash(json.dumps([identity, self.choices]), "sha1")

    def prepared(self) -> dict[str, np.ndarray] | None:
        """The arrays that `save_prepared` was given, if the run got that far."""
        return self._read(_PREPARED)

    def save_prepared(self, arrays: Mapping[str, np.ndarray]) -> None:
        if self.folder:  # blocks that began at another search's mode cannot follow this one
            clear(self.folder, keep=_RUN)
        self._write(_PREPARED, arrays)

    def block(self, leg: Leg, cursor: Cursor) -> Block | None:
        """The saved block that starts at `cursor`."""
        block = self._read(_name(leg, cursor))
        # On another processor the legs' whitening is the same only up to rounding.
        return block if block and np.allclose(block.pop("start"), cursor.z, atol=1e-4) else None

    def save_block(self, leg: Leg, cursor: Cursor, block: Block) -> None:
        self._write(_name(leg, cursor), block | {"start": cursor.z})

    def _read(self, name: str) -> dict[str, np.ndarray] | None:
        """A file's arrays, if it is whole and bears this run's stamp."""
        if self.folder is None or not (path := self.folder / name).exists():
            return None
        try:
            with path.open("rb") as file, np.load(file) as arrays:
                saved = dict(arrays)
        except (BadZipFile, EOFError, ValueError):
            warn(f"{path} is damaged, so the run goes on from before it.")
            return None
        return saved if saved.pop("stamp", None) == self._stamp else None

    def _write(self, name: str, arrays: Mapping[str, Any]) -> None:
        if self.folder:
            # The draws may be of each student's ability.
            with atomic_path(self.folder / name, private=True) as temporary:
                np.savez(temporary, stamp=self._stamp, **arrays)


def holds_a_run(folder: Path) -> bool:
    """Whether there is anything to resume, or to lose."""
    return _saved_run(folder) is not None and (folder / _PREPARED).is_file()


def clear(folder: Path, keep: str = "") -> None:
    """Delete a checkpoint's files. `run.json` shows that they are one, so it goes last."""
    if _saved_run(folder) is not None:
        for path in sorted(folder.iterdir(), key=lambda path: path.name == _RUN):
            if (_ARRAYS.fullmatch(path.name) or path.name == _RUN) and path.name != keep:
                path.unlink()


def _name(leg: Leg, cursor: Cursor) -> str:
    return f"{leg.seed:x}-{cursor.chain}-{cursor.done}.npz"


def _saved_run(folder: Path) -> tuple[dict[str, Any], dict[str, int]] | None:
    """The identity and the choices in `run.json`, if a run wrote it."""
    try:
        saved = json.loads((folder / _RUN).read_text())
        return dict(saved["identity"]), dict(saved["choices"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _matching(folder: Path, identity: dict[str, Any]) -> dict[str, int]:
    """The choices of the run in `folder`, which must have this identity."""
    theirs, choices = _saved_run(folder) or ({}, {})
    differences = [
        f"other {name}" if isinstance(value, dict) else f"{name}={theirs.get(name)}, not {value}"
        for name, value in identity.items()
        if theirs.get(name) != value
    ]
    if differences:
        raise OtherRunError(
            f"The checkpoint {folder} is of a run with {'; '.join(differences)}. To finish that "
            "run, start it again as it was. To start afresh, delete that folder or use another "
            "(irtsae fit: --overwrite)."
        )
    return choices


def digest(contents: xr.Dataset | list[object]) -> dict[str, str]:
    """Stands in a run's identity for something that is too large, or too private, to write out."""
    if isinstance(contents, xr.Dataset):
        arrays = {name: variable.values for name, variable in contents.variables.items()}
        contents = [repr(contents.attrs), arrays]
    return {"sha1": joblib.hash(contents, "sha1")}


def graph_contents(outputs: list[Tensor]) -> Iterator[object]:
    """All that defines these expressions: each name, operation and wiring, constant and datum."""
    numbers = {variable: k for k, variable in enumerate(ancestors(outputs))}
    for variable in numbers:
        if variable.owner:
            yield variable.name, str(variable.owner.op), [numbers[v] for v in variable.owner.inputs]
        else:
            shared = hasattr(variable, "get_value")
            value = variable.get_value() if shared else getattr(variable, "data", None)
            yield variable.name, None if isinstance(value, np.random.Generator) else value
