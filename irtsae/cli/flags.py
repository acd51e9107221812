"""Flags, derived from the library's signatures and docstrings.

A keyword ``item_table`` becomes the flag ``--item-table``. Its annotation gives the flag's type,
its default the flag's default, and its entry under "Parameters" the help: the first sentence, and
any that starts with "By default". So a new keyword is a flag at once, and nothing restates it.
"""

import inspect
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, cast

import typer

from irtsae.errors import IrtsaeError

# In numpydoc: a line of names with any type, then the indented description.
_ENTRY = re.compile(r"^(?P<names>\w[\w, ]*?)(?: : (?P<type>.*))?\n(?P<text>(?: {4}.*\n)+)", re.M)
_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z\"`])")
# By an annotation's first member, the flag's type and what the help shows. Any other is text.
_TYPES: dict[str, tuple[Any, str]] = {
    "bool": (bool, ""),
    "int": (int, "N"),
    "float": (float, "X"),
    "pathlib.Path": (Path, "PATH"),
    "typer.models.Context": (typer.Context, ""),
}
_NO_ENTRY = {"type": "", "text": ""}


def with_flags[F: Callable[..., object]](
    *sources: Callable[..., object], argument: str = "", without: str = ""
) -> Callable[[F], F]:
    """Give a command the flags of its own parameters, and as ``**flags`` those of the `sources`.

    `argument` names the one that is given by position, and `without` those that get no flag. Where
    a name repeats, the command's own parameter comes first, and then the earlier source.
    """

    def decorate(command: F) -> F:
        parameters: dict[str, inspect.Parameter] = {}
        entries: dict[str, dict[str, str]] = {}
        for source in cast(list[Callable[..., object]], [command, *sources]):
            for name, parameter in inspect.signature(source).parameters.items():
                parameters.setdefault(name, parameter)
            for entry in _ENTRY.finditer(_parameters_section(source)):
                entries = dict.fromkeys(entry["names"].split(", "), entry.groupdict("")) | entries
        names = [name for name in parameters if name not in ("flags", *without.split())]
        flags = [
            _flag(parameters[name], entries.get(name, _NO_ENTRY), names, argument) for name in names
        ]
        command.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
        command.__annotations__ = {}  # which Typer would prefer to the signature's
        command.__doc__ = (inspect.getdoc(command) or "").partition("\nParameters\n")[0]
        return command

    return decorate


def given(function: Callable[..., object], flags: Mapping[str, Any]) -> dict[str, Any]:
    """The `flags` that `function` takes. Those with no value are left to its defaults."""
    names = inspect.signature(function).parameters
    return {name: value for name, value in flags.items() if name in names and value is not None}


def _parameters_section(source: Callable[..., object]) -> str:
    text = (inspect.getdoc(source) or "").partition("Parameters\n----------\n")[2]
    return re.split(r"\n\w+\n---", text)[0] + "\n"


def _flag(
    parameter: inspect.Parameter, entry: dict[str, str], names: list[str], argument: str
) -> inspect.Parameter:
    """The parameter as Typer takes it. `entry` has the `type` and the `text` of its docstring."""
    name, default = parameter.name, parameter.default
    # The annotation is read as text, since some name classes that only a type checker imports.
    annotation = inspect.formatannotation(parameter.annotation).strip("'")
    kind, metavar = _TYPES.get(annotation.partition(" ")[0], (str, "TEXT"))
    if re.search("Source|PathLike|Neighbours", annotation):
        metavar = "PATH"
    if entry["type"].startswith("{"):
        metavar = "|".join(re.findall('"(.*?)"', entry["type"]))
    settings: dict[str, Any] = {
        "metavar": metavar,
        "help": _help(entry["text"], set(names) - {name, argument}),
    }
    spellings, members = [], re.search(r"Sequence\[(.*?)\]", annotation)
    if kind is bool and not default:
        spellings = [_spelling(name)]  # without a --no- form
    elif members:
        kind = str
        settings |= {"metavar": "A,B,...", "callback": comma_list(_spelling(name), members[1])}
        default = default and ",".join(map(str, default if type(default) is tuple else [default]))
    elif name == "missing":  # given once for each column
        kind, settings["metavar"] = list[str], "COL=CODES"
    if default is parameter.empty:
        default = ...
    elif not isinstance(default, str | int | float):
        default = None  # also for the library's mark of a keyword that a preset may fill
    declared = typer.Option(default, *spellings, **settings)
    if name == argument:
        declared = typer.Argument(metavar=name.upper(), help=settings["help"])
    return inspect.Parameter(name, parameter.KEYWORD_ONLY, default=declared, annotation=kind)


def _spelling(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _help(description: str, names: set[str]) -> str:
    """The help line of a docstring's entry, with flags where that names keywords."""
    first, *rest = _SENTENCE_END.split(" ".join(description.split()))
    text = " ".join([first, *(words for words in rest if words.startswith("By default"))])
    for name in names:
        text = re.sub(f"(?<!`)`{name}`", _spelling(name), text)
    return text.replace("`", "")


def comma_list(flag: str, members: str) -> Callable[[str | None], list[object] | None]:
    """A reader of values separated by commas. `members` is their type, such as "float | str"."""
    convert = _TYPES.get(members.partition(" ")[0], (str,))[0]

    def read(text: str | None) -> list[object] | None:
        if text is None:
            return None
        parts = [part.strip() for part in text.split(",")]
        try:
            return [p if "str" in members and p.isalpha() else convert(p) for p in parts]
        except ValueError as error:
            raise IrtsaeError(f"{flag} cannot use {text!r}: {error}.") from error

    return read
