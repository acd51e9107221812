"""Where the manual's figures are kept, each with the commit of the package that gave it."""

import io
import subprocess
from functools import cache
from pathlib import Path

import pandas as pd

from benchmarks.datasets import PROJECT


@cache
def commit() -> str:
    """The last commit that changed the package, marked if the package has been edited since."""

    def git(*arguments: str) -> str:
        command = ["git", *arguments, "--", "irtsae"]
        return subprocess.check_output(command, cwd=PROJECT, text=True).strip()

    edited = bool(git("status", "--porcelain"))
    return git("log", "-1", "--format=%h", "--abbrev=7") + "-edited" * edited


def write(table: pd.DataFrame, path: Path) -> None:
    path.write_text(_text(table, 4))


def update(rows: pd.DataFrame, path: Path, key: str = "case") -> None:
    """Replace the rows that have these values of `key`, and keep the others with their commits."""
    table = pd.read_csv(io.StringIO(_text(rows, 5)), dtype=str)
    if path.exists():
        earlier = pd.read_csv(path, dtype=str)
        table = pd.concat([earlier[~earlier[key].isin(table[key])], table])
    table.to_csv(path, index=False)


def _text(table: pd.DataFrame, digits: int) -> str:
    return table.assign(commit=commit()).to_csv(index=False, float_format=f"%.{digits}g")
