"""Flags from signatures and docstrings."""

import inspect
from collections.abc import Sequence

import pytest
import typer
from typer.testing import CliRunner

import irtsae
from irtsae.cli import COMMANDS, load
from irtsae.cli.flags import given, with_flags


def library(
    table: str,
    *,
    level: int | None = None,
    cuts: float | str | Sequence[float | str] = (1.5, "high"),
    kind: str = "a",
    strict: bool = False,
    loud: bool = True,
    missing: str | None = None,
    hidden: object = None,
):
    """A function with a keyword of each sort.

    Parameters
    ----------
    level
        How high, with `kind`. More follows. By default
        the ``lowest``.
    kind : {"a", "b"}
        Which one.

    Returns
    -------
    level
        Not a parameter.
    """


def invoke(line):
    calls, app = [], typer.Typer(rich_markup_mode=None)

    @app.command()
    @with_flags(library, argument="table", without="hidden")
    def command(**flags):
        calls.append(given(library, flags))

    printed = CliRunner().invoke(app, line.split(), catch_exceptions=False).output
    return calls[0] if calls else " ".join(printed.split())


def test_a_keyword_is_a_flag_of_its_type_with_its_default():
    defaults = {"table": "t", "cuts": [1.5, "high"], "kind": "a", "strict": False, "loud": True}
    assert invoke("t") == defaults
    line = "t --level 3 --cuts -1,low --strict --no-loud --missing a=9 --missing b=8"
    changed = {"level": 3, "cuts": [-1, "low"], "strict": True, "loud": False}
    assert invoke(line) == defaults | changed | {"missing": ["a=9", "b=8"]}
    for text in ("1,", "1%"):
        with pytest.raises(irtsae.IrtsaeError, match="--cuts cannot use"):
            invoke(f"t --cuts {text}")


def test_the_help_is_the_first_sentence_and_the_default():
    text = invoke("--help")
    assert "--level N How high, with --kind. By default the lowest. --cuts" in text
    assert "--kind a|b Which one." in text and "hidden" not in text


@pytest.mark.parametrize("name", COMMANDS)
def test_every_flag_has_help(name):
    assert [flag.name for flag in load(name).params if not flag.help] == []


@pytest.mark.parametrize(
    ("name", "sources", "others"),
    [
        ("fit", "Assessment JointModel sample", {"data", "priors", "model"}),
        ("direct", "direct", set()),
        ("fay-herriot", "fay_herriot", set()),
        ("study", "study", set()),
    ],
)
def test_every_keyword_is_a_flag(name, sources, others):
    signatures = [inspect.signature(getattr(irtsae, source)) for source in sources.split()]
    keywords = {keyword for signature in signatures for keyword in signature.parameters}
    assert keywords - {flag.name for flag in load(name).params} == others
