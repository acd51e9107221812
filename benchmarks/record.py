"""Where the manual's figures are kept, each with the commit of the package that gave it."""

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


def write(table: pd.DataFrame, path: Path, digits: int = 4) -> None:
    table.assign(commit=commit()).to_csv(path, index=False, float_format=f"%.{digits}g")
