"""Writing results so that nothing is half-written, overwritten unasked or run as a formula.

Three layers build on each other. `check_target` and `prepare_folder` refuse a bad destination
before the work starts. `atomic_path` writes one file under a lock and a temporary name, and renames
it when it is complete. `OutputFolder` does the same for a whole folder of results, and keeps a
record of their checksums, so that a later run replaces only what irtsae wrote.
"""

import hashlib
import io
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import filelock
import pandas as pd

from irtsae.errors import IrtsaeError, listing

# Hidden while a run writes. Their names are fixed, so the next run clears those of a killed one.
_LOCK, _NEW = ".irtsae-lock", ".irtsae-new"
RECORD = "irtsae.sha256"  # what runs wrote in a folder, in the format of sha256sum
_INPUTS: ContextVar[tuple[str, ...]] = ContextVar("inputs", default=())

# What a spreadsheet would run: a cell that starts like a formula and is not just a number.
# Apostrophes already in front are matched too, so that the reader can undo exactly one.
_FORMULA = re.compile(r"^(?![+-][0-9.]+$)(?='*[=+\-@\t\r])")
# For each kind of result: the endings that it is written under, and what to do about another.
_ENDINGS = {
    "table": (
        r"\.(xlsx|parquet|pq|(csv|tsv|tab|txt)(\.(gz|bz2|xz|zip|tar))*)$",
        "Use .csv, .tsv, .xlsx or .parquet.",
    ),
    "fit": (
        r"\.(nc4?|netcdf|cdf|h5|hdf5?)$",
        "A fit is saved as NetCDF: use .nc. For a table of estimates, write fit.areas() instead.",
    ),
    "report": (r"\.html?$", "The report is HTML: use .html. A browser can print it as PDF."),
}


def beside(path: Path, kind: str) -> Path:
    """The file for a further table: direct_gaps.csv, beside direct.csv."""
    ending = r"(?i)(\.(csv|tsv|tab|txt)(\.\w+)*|\.\w+)?$"  # such as ".xlsx" or ".csv.gz"
    return path.with_name(re.sub(ending, rf"_{kind}\g<0>", path.name, count=1))


@contextmanager
def protecting(inputs: Iterable[str | os.PathLike]) -> Iterator[None]:
    """Within the block, no output may replace these files, under any of their names."""
    names = [os.path.expanduser(name) for name in inputs]
    names += [name.rpartition("#")[0] for name in names]  # the workbook of file#sheet
    token = _INPUTS.set(tuple(filter(os.path.isfile, names)))
    try:
        yield
    finally:
        _INPUTS.reset(token)


def prepare_folder(path: str | os.PathLike, names: Iterable[str], *, overwrite: bool) -> Path:
    """Create the output folder, and check that the files `names` can be written in it."""
    folder = Path(path).expanduser()
    if os.path.isfile(folder):
        raise IrtsaeError(f"{folder} is a file, not a folder. Choose another output folder.")
    like_a_file = any(re.search(ending, folder.name.lower()) for ending, _ in _ENDINGS.values())
    if like_a_file and not os.path.isdir(folder):
        raise IrtsaeError(
            f"{folder} is named like a {folder.suffix} file, but the results are a folder of "
            f"files. Name a folder, such as {folder.with_suffix('')}."
        )
    _require_writable(folder)
    taken = [name for name in names if os.path.lexists(folder / name)]
    if taken and not overwrite:
        raise IrtsaeError(
            f"{folder} already holds {listing(taken)}. Choose another folder, "
            "or replace them with --overwrite (overwrite=True)."
        )
    return folder


def check_target(path: str | os.PathLike, *, overwrite: bool, kind: str = "table") -> Path:
    """Check, before the work is done, that a "table", "fit" or "report" can go to `path`."""
    target = Path(path).expanduser()
    _require_file(target)
    ending, remedy = _ENDINGS[kind]
    # A suffix of letters promises a format, unlike that of "run.v2" or "report.2024".
    if re.match(r"(?i)\.[a-z]{2}", target.suffix) and not re.search(ending, target.name.lower()):
        raise IrtsaeError(f"Cannot write {target.suffix} files, such as {target}. {remedy}")
    if os.path.exists(target) and not overwrite:
        raise IrtsaeError(
            f"{target} already exists. Choose another name, "
            "or replace it with --overwrite (overwrite=True)."
        )
    _require_writable(target.parent)
    return target


def _require_file(target: Path) -> None:
    """Refuse to replace a folder, a device or one of the run's inputs."""
    if not os.path.exists(target):
        return
    if not target.is_file():
        what = "a folder" if target.is_dir() else "not an ordinary file"
        raise IrtsaeError(f"{target} is {what}. Give the name of a file.")
    if inputs := [name for name in _INPUTS.get() if os.path.exists(name) and target.samefile(name)]:
        raise IrtsaeError(
            f"Cannot write {target}. The results would replace the input {inputs[0]}. "
            "Choose another --out."
        )


def _require_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise IrtsaeError(
            f"Cannot write in {folder}: {error.strerror or error}. Choose another folder."
        ) from error


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other processes and threads from writing a folder or a file. The lock is reentrant.

    It is the operating system's, so a killed run does not keep it.
    """
    real = Path(os.path.realpath(path))
    file = real / _LOCK if real.is_dir() else real.with_name(f"{_LOCK}-{real.name}")
    lock = filelock.FileLock(file, is_singleton=True)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise IrtsaeError(
            f"Another run is writing {path}. Wait for it to end, or write somewhere else."
        ) from None
    try:
        yield
    finally:
        if lock.lock_counter == 1:
            with suppress(OSError):  # Windows deletes it on release
                file.unlink()
        lock.release()


@contextmanager
def writing(path: str | os.PathLike) -> Iterator[None]:
    """Name the file and a remedy in any error of the system."""
    try:
        yield
    except OSError as error:
        raise IrtsaeError(
            f"Could not write {path}: {error.strerror or error}. Check that the disk has room "
            "and that no other program has the file open."
        ) from error


@contextmanager
def atomic_path(path: str | os.PathLike, *, private: bool = False) -> Iterator[Path]:
    """Yield an empty file that replaces `path` only if the block succeeds.

    A `private` one, for students' rows, is readable by its owner alone from its creation.
    """
    target = Path(os.path.realpath(Path(path).expanduser()))
    # The name ends like the target's, as writers choose their format by suffix.
    temporary = target.with_name(f"{_NEW}-{target.name}")
    with writing(path), locked(target):
        try:
            temporary.unlink(missing_ok=True)
            temporary.touch(0o600 if private else 0o666, exist_ok=False)
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)


class OutputFolder:
    """A folder that this run holds, with a record of the files that runs have written in it.

    Only those are ever replaced or deleted, and only while they are as a run left them.
    """

    def __init__(self, path: Path) -> None:
        self.path, record = path, path / RECORD
        lines = record.read_text("utf-8", "replace").splitlines() if record.is_file() else []
        self._entries = {(name, digest) for digest, _, name in (x.partition("  ") for x in lines)}

    @classmethod
    @contextmanager
    def held(cls, path: str | os.PathLike) -> Iterator["OutputFolder"]:
        """Create the folder, lock it, and clear what a killed run left half-written."""
        folder = prepare_folder(path, [], overwrite=False)
        with locked(folder):
            shutil.rmtree(folder / _NEW, ignore_errors=True)
            yield cls(folder)

    def recorded(self, names: Iterable[str]) -> list[str]:
        """Those of `names` that a run wrote, and that are still there."""
        written = {name for name, _ in self._entries}
        return [name for name in names if name in written and os.path.lexists(self.path / name)]

    def adopt(self, name: str) -> None:
        """Count a file as a run's, unless the record says what it should be."""
        if (self.path / name).is_file() and not self.recorded([name]):
            self._entries.add(_entry(self.path / name))

    def require_replaceable(self, names: Iterable[str], *, overwrite: bool = True) -> None:
        """Refuse unless each of `names` is absent, or is as a run left it and may be replaced."""
        taken = [self.path / name for name in names if os.path.lexists(self.path / name)]
        for file in taken:
            _require_file(file)
        if others := [f.name for f in taken if f.is_symlink() or _entry(f) not in self._entries]:
            changed = self.recorded(others)
            why = "have changed since irtsae wrote them" if changed else "irtsae has no record of"
            raise IrtsaeError(
                f"{self.path} holds files that {why}: {listing(changed or others, 30)}. Not even "
                "--overwrite replaces those. Move or delete them, or choose another folder."
            )
        prepare_folder(self.path, [file.name for file in taken], overwrite=overwrite)

    @contextmanager
    def replacing(self, earlier: Iterable[str] = ()) -> Iterator[Path]:
        """Yield a folder whose files then take the place of the recorded ones among `earlier`.

        If the block fails, earlier results stay as they are. Where there are none, the files that
        it did finish are kept.
        """
        new, stale, finished = self.path / _NEW, self.recorded(earlier), False
        with writing(self.path):
            new.mkdir()
        try:
            yield new
            finished = True
        except IrtsaeError as error:  # name the file as the user knows it
            raise IrtsaeError(str(error).replace(str(new), str(self.path))) from error
        finally:
            try:
                if finished or (not stale and any(new.iterdir())):
                    self._take(new, stale)
            finally:
                shutil.rmtree(new)

    def _take(self, new: Path, stale: list[str]) -> None:
        """Whenever this is killed, the files are of one run, and the record has them all."""
        entries = {_entry(file) for file in new.iterdir()}
        replaced = {*stale, *dict(entries)}
        self.require_replaceable(sorted(replaced))
        self._record(self._entries | entries)
        for name in replaced:
            (self.path / name).unlink(missing_ok=True)
        for name, _ in entries:
            os.replace(new / name, self.path / name)
        self._record({entry for entry in self._entries if entry[0] not in replaced} | entries)

    def _record(self, entries: set[tuple[str, str]]) -> None:
        lines = [f"{digest}  {name}\n" for name, digest in sorted(entries)]
        with atomic_path(self.path / RECORD) as temporary:
            temporary.write_text("".join(lines), encoding="utf-8", newline="\n")
        self._entries = entries


def _entry(file: Path) -> tuple[str, str]:
    with file.open("rb") as stream:
        return file.name, hashlib.file_digest(stream, "sha256").hexdigest()


def write_table(
    frame: pd.DataFrame,
    path: str | os.PathLike | None,
    *,
    overwrite: bool = False,
    private: bool = False,
    further: Mapping[Path, pd.DataFrame] | None = None,
) -> None:
    """Write a table, without its index, atomically.

    Parameters
    ----------
    path
        Excel for ".xlsx", Parquet for ".parquet", tab-separated for ".tsv", otherwise UTF-8 CSV.
        The suffix of any other format is refused. None writes CSV to standard output.
    overwrite
        Whether to replace an existing file.
    private
        Whether its owner alone may read it, as for students' rows.
    further
        Tables that go with it, by path. No file is replaced until all are written.
    """
    if path is None:
        return _print(_defused(frame).to_csv(index=False, lineterminator="\n"))
    with ExitStack() as pending:
        for name, table in {Path(path): frame, **(further or {})}.items():
            target = check_target(name, overwrite=overwrite)
            temporary = pending.enter_context(atomic_path(target, private=private))
            check_target(target, overwrite=overwrite)  # again, now that it is locked
            if target.suffix.lower() in (".parquet", ".pq"):
                table.to_parquet(temporary, index=False)
            elif target.suffix.lower() == ".xlsx":
                temporary.write_bytes(_excel(table))
            else:
                separator = "\t" if re.search(r"(?i)\.tsv|\.tab\b", target.name) else ","
                _defused(table).to_csv(temporary, sep=separator, index=False, lineterminator="\n")


def _print(text: str) -> None:
    # Redirected output is a file, so it is UTF-8 whatever the locale can encode.
    if hasattr(sys.stdout, "buffer") and not sys.stdout.isatty():
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode())
    else:
        encoding = sys.stdout.encoding or "utf-8"
        sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
    sys.stdout.flush()


def _defused(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with an apostrophe before every text that a spreadsheet would run."""

    def defuse(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    safe = frame.rename(columns=defuse)
    for position, dtype in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(defuse))
    return safe


def _excel(frame: pd.DataFrame) -> bytes:
    """In memory, since openpyxl leaves a file open when writing it fails."""
    from openpyxl.utils.exceptions import IllegalCharacterError

    if len(frame) >= 2**20:
        raise IrtsaeError(f"{len(frame):,} rows do not fit in a worksheet. Use .csv or .parquet.")
    try:
        with pd.ExcelWriter(image := io.BytesIO(), engine="openpyxl") as writer:
            frame.to_excel(writer, index=False)
            for row in writer.book.active.iter_rows():
                for cell in row:
                    if cell.data_type in ("f", "e"):  # openpyxl's guess for "=..." and "#N/A"
                        cell.data_type = "s"
    except IllegalCharacterError as error:
        raise IrtsaeError("Excel cannot hold a label's control characters. Use .csv.") from error
    return image.getvalue()
