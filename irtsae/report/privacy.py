"""What readers outside the agency must not see: folders, addresses, keys and small areas.

The tables of estimates are withheld in `tables.py`. This file covers the rest of the report: its
messages, the command that made it, and the rows of its checks.
"""

import re
import shlex
from pathlib import PureWindowsPath

import numpy as np
import pandas as pd

from irtsae.data.disclosure import too_few
from irtsae.data.ids import area_names
from irtsae.errors import IrtsaeError, counted
from irtsae.inference.estimates.withholding import OF_THE_EBLUP
from irtsae.report.tables import Tables

# The folders of an absolute path, in POSIX or Windows. They may hold spaces, so the path is taken
# to end with a file's suffix, or where a quotation or another path begins.
_FOLDERS = re.compile(
    r"""(?<![^\s'"(=])(?:~\w*|[A-Za-z]:|\\)?[/\\](?=[^\s/])"""
    r"""(?:(?:(?!\.\w\w+[\s'",;:)]|\.\w\w+\.\s|\s['"/])[^/\\\n])+[/\\])+"""
)


def without_folders(text: str) -> str:
    """Each absolute path as its file's name alone."""
    return _FOLDERS.sub("", text) if "/" in text or "\\" in text else text


def require_enough_students(tables: Tables) -> None:
    """Every other figure is withheld so as to protect the overall mean, which is always shown."""
    n = tables.full("whole")["n"]
    if too_few(n, tables.min_cell).any():
        raise IrtsaeError(
            f"Only {counted(n[n > 0].min(), 'student')} answered{' at one time' * (len(n) > 1)}, "
            "so every figure would give their results away. For a report that you keep to "
            "yourself, give min_cell=1 (--min-cell 1)."
        )


def _small_areas(tables: Tables) -> np.ndarray:
    """The labels, with any time, of the areas whose raw results are withheld."""
    fit = tables.fit
    return np.array(fit.model.data.area_labels)[fit.estimator.disclosure(tables.min_cell).direct]


def without_small_areas(message: str, tables: Tables) -> str:
    """A message that names no small area: that one is an outlier tells of its students."""
    small = area_names(tables["areas"]).isin(_small_areas(tables))
    for table in (tables["areas"][small], tables.named("areas")[small]):
        for label in {*table["area"], *area_names(table)}:
            message = message.replace(repr(label), "(a small area)")
    return message


def without_small_cells(table: pd.DataFrame, tables: Tables) -> pd.DataFrame:
    """A check's rows, less the raw results of a small area, or of any other few students."""
    if "n" not in table:
        return table
    small = _small_areas(tables)
    of_small_areas = table.filter(["area", "label"]).isin(small).any(axis=1)
    table = table.drop(columns=OF_THE_EBLUP if len(small) else [], errors="ignore")
    return table[~(of_small_areas | too_few(table["n"], tables.min_cell))]


def public_command(command: str) -> str:
    """Command lines without their scheduler, the answers of a key, or any path's way from a root
    or through the folders above."""
    return "\n".join(_public_line(line) for line in command.split("\n"))


def _public_line(line: str) -> str:
    try:
        words = shlex.split(line)
    except ValueError:  # no shell's line, but the user's own text
        return line
    public, flag = [], ""
    for word in words:
        joined, sign, value = (
            word.partition("=") if re.match(r"--[\w-]+=", word) else ("", "", word)
        )
        flag, path = joined or flag, PureWindowsPath(value)  # which reads both kinds of separator
        if flag == "--scheduler":
            value = "ADDRESS"
        elif flag == "--key" and not path.suffix:
            value = "KEY"
        elif path.root or value.startswith(("~/", "../", "..\\")):
            value = path.name
        public.append(joined + sign + value)
        flag = word if word.startswith("--") and not sign else ""
    return line if public == words else shlex.join(public)
