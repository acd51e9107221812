"""CSV and its relatives, read as text.

chardet tells the encoding, CleverCSV the separator, and pyarrow parses the rows, a block at a
time. Every cell stays text, in categories, until `cells` decides which columns are numbers: a
parser would drop the zero of the code 05001. A line with the wrong number of cells is an error.
"""

import csv
import os
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from irtsae.data.files.reading import (
    ESCAPED_FORMULA,
    HEAD_ROWS,
    SMALLER_TABLE,
    Reading,
    find_header,
)
from irtsae.data.files.workbooks import parameter_header, read_rows
from irtsae.errors import IrtsaeError, warn
from irtsae.limits import require_memory

_BLOCK = 2**23  # characters
_MARKED = ["utf-8-sig", "utf-16", "utf-32"]  # these start with a byte-order mark
# Labels are too little text to tell one code page from another, so the commonest stands for all.
_ENCODINGS = [*_MARKED, "ascii", "utf-8", "utf-16-le", "utf-16-be", "cp1252"]
_TEXT = pa.dictionary(pa.int32(), pa.string())
# One byte a cell is what lets a whole PISA cycle fit in memory.
_FEW_TEXTS = pa.dictionary(pa.int8(), pa.string())


def read_delimited(path: Path, reading: Reading) -> None:
    """Read the wanted columns of a text file."""
    encoding = _encoding(path, reading)
    try:
        with path.open(encoding=encoding) as stream:
            head = list(islice(stream, HEAD_ROWS))
            separator, rows, ends = _first_rows(head)
            if reading.item_parameters and parameter_header(rows) is not None:
                return read_rows(list(csv.reader([*head, *stream], delimiter=separator)), reading)
            header, position = _header(rows, separator, reading.name)
            names = reading.choose(header)
            pieces: dict[int, list[pa.Array]] = {column: [] for column in names}
            n_rows = held = 0
            for block in _blocks("".join(head[ends[position] :]), stream):
                table = _parse(block, separator, len(header), list(names), reading.name)
                n_rows += len(table)
                reading.check_rows(n_rows, so_far=True)
                for column, cells in zip(names, table.columns, strict=True):
                    chunks = [_narrowed(chunk) for chunk in cells.chunks]
                    pieces[column] += chunks
                    held += sum(chunk.nbytes for chunk in chunks)
                # The whole is projected from the share read so far, and is copied once at the end.
                whole = held * path.stat().st_size / os.lseek(stream.fileno(), 0, os.SEEK_CUR)
                require_memory(2 * whole - held, f"reading {reading.name}", SMALLER_TABLE)
    except UnicodeError as error:
        raise IrtsaeError(
            f"{reading.name} is not {encoding} text ({error}). Give its encoding, as in "
            "--encoding cp1252."
        ) from error
    reading.values = {name: _joined(pieces.pop(column)) for column, name in names.items()}
    reading.as_written = set(names.values())
    reading.usual_decimal = None if separator == ";" else "."


def _encoding(path: Path, reading: Reading) -> str:
    """That of the byte-order mark, or else the user's, or else the one that the first block has.

    Decoding is strict, so a wrong choice of Unicode is an error. Only a code page can garble
    letters without one, and the user is warned of that.
    """
    import chardet

    with path.open("rb") as stream:
        start = stream.read(_BLOCK).removesuffix(b"\x1a")  # DOS ends a file with it
    detected = chardet.detect(start, max_bytes=_BLOCK, include_encodings=_ENCODINGS)
    encoding = (detected["encoding"] or "").lower()
    if reading.encoding and encoding not in _MARKED:
        return reading.encoding
    if not encoding or (b"\0" in start and not encoding.startswith(("utf-16", "utf-32"))):
        raise IrtsaeError(
            f"{reading.name} is damaged, or not text (its type is {detected['mime_type']}). Save "
            "the table as CSV, Excel, Parquet, SPSS, Stata, SAS or R data, or give its code page "
            "with --encoding."
        )
    if encoding == "windows-1252":
        _warn_of_code_page(start, reading.name)
    return "utf-8" if encoding == "ascii" else encoding


def _warn_of_code_page(start: bytes, name: str) -> None:
    """Show how the first letter that is not UTF-8 comes out.

    A file of both kinds is refused, since a label would be read in two spellings, as two areas.
    """
    as_utf8 = start.decode("utf-8", "replace")
    at = len(as_utf8.partition("\ufffd")[0].encode())
    near = start[max(at - 12, 0) : at + 12].decode("cp1252", "replace")
    if len(re.findall(r"[^\0-\x7f]", as_utf8)) >= 2 * as_utf8.count("\ufffd"):
        raise IrtsaeError(
            f"{name} is mostly UTF-8, but not at {near!r}. Retype that cell, or give the file's "
            "code page with --encoding."
        )
    warn(
        f"{name} is not UTF-8, so it was read as Windows-1252 (Western European), which gives "
        f"{near!r}. If those letters are wrong, give the code page, as in --encoding cp1250.",
        private=f", which gives {near!r}",
    )


def _first_rows(head: list[str]) -> tuple[str, list[list[str]], list[int]]:
    """The separator of a file's first lines, their cells, and the lines up to each row's end."""
    import clevercsv

    # Comments and Excel's "sep=;" are no rows.
    lines = ["\n" if re.match(r'#\s|"?sep=', line) else line.strip(" \n") + "\n" for line in head]
    sample = "".join([line for line in lines if line.strip()][:30])
    dialect = clevercsv.Detector().detect(sample, delimiters=list(",;\t| "))
    separator = (dialect and dialect.delimiter) or "\t"  # one column has none
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    parsed = [(row, reader.line_num) for row in reader]
    return separator, [row for row, _ in parsed], [end for _, end in parsed]


def _header(rows: list[list[str]], separator: str, name: str) -> tuple[list[str], int]:
    """The headings, and the position of their row."""
    body = [row for row in rows[1:] if any(row)]
    # R's write.table gives the row names no heading, which leaves the header one cell short.
    short = body and len(rows[0]) > 1 and {len(row) for row in body} == {len(rows[0]) + 1}
    if separator in " \t" and short and any(row[-1] for row in body):
        return ["", *rows[0]], 0
    # Words are no cells, so with spaces nothing tells a title from the header.
    position = find_header(rows[:1] if separator == " " and any(rows[0]) else rows, name)
    return rows[position], position


def _blocks(pending: str, stream: IO[str]) -> Iterator[str]:
    """The text `pending` and the rest of `stream`, in pieces that end outside quotes."""
    while piece := stream.read(_BLOCK) + stream.readline():
        pending += piece
        if pending.count('"') % 2 == 0:
            yield pending
            pending = ""
    yield pending


def _parse(block: str, separator: str, width: int, wanted: list[int], source: str) -> pa.Table:
    """The `wanted` columns of a block whose rows should have `width` cells."""
    ragged: list[pyarrow.csv.InvalidRow] = []

    def note(row: pyarrow.csv.InvalidRow) -> str:
        if row.text.strip(f' \t"\xa0\x1a{separator}') and not row.text.startswith("# "):
            ragged.append(row)
        return "skip"

    if separator == " ":  # outside quotes, a run of spaces is one separator
        block = re.sub(r'("[^"]*")|^ +| +$|( ) +', r"\1\2", block, flags=re.MULTILINE)
    elif f'{separator} "' in block:  # pyarrow sees a quote only at the very start of a cell
        block = re.sub(rf'((?<![^{separator}\n])) +("[^"]*")|("[^"]*")', r"\2\3", block)
    # Empty rows go here, where all their cells are seen, and not just the wanted ones.
    data = re.sub(f'\n(?:[{re.escape(separator)} \t\xa0]|"")*+(?=\n)', "", f"\n{block}\n").encode()
    table = pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(
            column_names=[str(i) for i in range(width)], use_threads=False, block_size=len(data)
        ),
        pyarrow.csv.ParseOptions(
            delimiter=separator, newlines_in_values=True, invalid_row_handler=note
        ),
        pyarrow.csv.ConvertOptions(
            column_types={str(i): _TEXT for i in wanted}, include_columns=[str(i) for i in wanted]
        ),
    )
    if ragged:
        raise IrtsaeError(
            f"The header of {source} has {width} cells, but this line has "
            f"{ragged[0].actual_columns}: {ragged[0].text[:80]!r}. Look for a note among the rows, "
            f"an unclosed quote, an unquoted {separator!r} in a cell, or a file cut short."
            + " Save one column of names as .xlsx, or with quotes."
            * (separator == " ")
        )
    return table


def _narrowed(chunk: pa.Array) -> pa.Array:
    return chunk.cast(_FEW_TEXTS) if len(chunk.dictionary) < 128 else chunk


def _joined(chunks: list[pa.Array]) -> pd.Series:
    """The blocks of one column as categories of trimmed text."""
    column = pa.chunked_array([chunk.cast(_TEXT) for chunk in chunks], _TEXT).combine_chunks()
    texts = pc.replace_substring_regex(column.dictionary, ESCAPED_FORMULA, r"\1")
    merged = pc.utf8_trim_whitespace(texts).dictionary_encode()
    codes = merged.indices.take(column.indices).to_numpy()
    categories = pd.Index(merged.dictionary.to_pandas(), dtype="str")
    return pd.Series(pd.Categorical.from_codes(codes, categories, validate=False))
