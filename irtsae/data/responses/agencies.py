"""What is known of the files of TIMSS and PISA: the names of their columns, and their rules.

`PRESETS` has a `Study` for each subject. Its `kinds` tells the items from the columns that only sit
beside them. The rest of this module is what one agency alone needs: PISA's cycles and its two modes
of testing, and TIMSS's derived items and item formats.
"""

import re
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from irtsae.data.files.codebook import Codebook
from irtsae.data.responses.schemes import keyed_options
from irtsae.data.responses.scoring import KEY, LABELS, Item

# Why a column is left out. An item's kind is the empty text.
RAW, PARTS = "raw responses", "parts of derived items"
JOINED = "joined to the item on computer"


class Study(NamedTuple):
    """The names in one study's files. Where there are several, the first that serves is used."""

    name: str
    item_file: str
    globs: tuple[str, ...]  # with {} for the subject's letter; they catch all items, and few others
    kinds: Callable[[Collection[str], str], dict[str, str]]  # of one subject's columns
    ids: tuple[str, ...]
    weight: str
    schools: tuple[str, ...]
    classes: tuple[str, ...]
    strata: tuple[str, ...]
    countries: tuple[str, ...]


class Scaling(NamedTuple):
    """How the agency scales some cycles. `model` is empty where no one model serves all items."""

    cycles: str
    model: str
    not_reached: str


# Each study's technical reports give these rules. Not-reached items are as in the students' scores:
# both agencies leave them out while they calibrate the items.
BY_FORMAT = Scaling("TIMSS", "", "wrong")
TO_2012 = Scaling("PISA to 2012", "rasch", "wrong")
SINCE_2015 = Scaling("PISA since 2015", "2pl", "missing")
UNKNOWN_CYCLE = Scaling("PISA of an unknown cycle", "", "missing")


def _by_form(names: Collection[str], forms: dict[str, str]) -> dict[str, str]:
    """The kind of each name that fits one of the regular expressions in `forms`."""
    return {n: kind for n in names for form, kind in forms.items() if re.fullmatch(form, n.upper())}


def _timss_kinds(names: Collection[str], letter: str) -> dict[str, str]:
    """Items are M031346A to 2015, then ME72055 (digital), MP72055 (paper) or MQ72D01 (tasks)."""
    item = rf"{letter}([0-9]{{6}}|[A-Z][0-9]{{2}}[0-9A-Z][0-9]{{2}})[A-Z]{{0,2}}[0-9]?"
    flag = rf"{letter}[A-Z][0-9]{{2}}[A-Z]{{3}}"
    return _by_form(names, {item: "", rf"{item}_[A-Z]+": "process data", flag: "completion flags"})


def _pisa_kinds(names: Collection[str], letter: str) -> dict[str, str]:
    """Items are M033Q01 to 2009, PM033Q01 in 2012, and since then CM033Q01S or DM155Q02C.

    The unscored files add an item's raw response: M034R01 to 2006, then M034Q01R and PM034Q01R.
    """
    parts = _pisa_parts(names, letter)
    stems = set(parts.values())
    if _named_since_2015(stems):
        kinds = {name: _kind_since_2015(*parts[name], stems) for name in parts}
    else:
        kinds = {name: RAW if "R" in tail else "" for name, (_, _, tail) in parts.items()}
    unit = rf"{letter}[A-Z]?[0-9]{{2}}[0-9A-Z]"
    others = {rf"P?{unit}R[0-9]{{2}}[A-Z]?": RAW, rf"{unit}Q[NS][A-Z]": "attitude questions"}
    kinds |= _by_form(names, others)
    return {name: kinds[name] for name in names if name in kinds}


def _pisa_parts(names: Iterable[str], letter: str = "[MRS]") -> dict[str, tuple[str, str, str]]:
    """Each name's mode, item and tail, which for DM155Q02C are D, M155Q02 and C."""
    form = re.compile(rf"([CDP]?)({letter}[A-Z]?[0-9]{{2}}[0-9A-Z]Q[0-9]{{2}})([A-Z]{{0,3}})")
    return {name: (m[1], m[2], m[3]) for name in names if (m := form.fullmatch(name.upper()))}


def _named_since_2015(parts: Iterable[tuple[str, str, str]]) -> bool:
    return any(mode == "D" or tail.endswith("S") for mode, _, tail in parts)


def _kind_since_2015(mode: str, item: str, tail: str, stems: set[tuple[str, str, str]]) -> str:
    """What one of an item's several columns is, given the parts of all the names.

    The tail S is scored by machine and C coded by a person. R is the raw response (RA, RB, ... for
    its parts), and T, TT, F, A, V and VS are times and counts.
    """
    if tail.startswith("R"):
        return RAW
    if mode in ("", "P"):  # on paper, the option chosen stands beside a score by machine
        scored = {(mode, item, "S"), (mode, item, f"{tail}S")} & stems
        return RAW if scored and not tail.endswith("S") else ""
    # DR219Q01AC to DC make up DR219Q01C, while DR219Q01EC is an item by itself.
    part = "CS[A-Z]|D[A-D]C" if ("D", item, "C") in stems else "CS[A-Z]"
    if re.fullmatch(part, mode + tail):
        return "parts of items"
    if not re.fullmatch("C[A-E]?S|D[A-E]?C", mode + tail):
        return "process data"
    return "second scores" if mode == "D" and ("C", item, f"{tail[:-1]}S") in stems else ""


TIMSS = Study(
    "TIMSS",
    item_file="the achievement file (asa..., bsa... or msa...)",
    globs=("{}[0-9][0-9][0-9][0-9][0-9]*", "{}[A-Z][0-9][0-9]?[0-9][0-9]*"),
    kinds=_timss_kinds,
    ids=("IDSTUD", "IDCNTRY,IDSTUD", "CTY,IDSTUD"),
    weight="TOTWGT",
    schools=("IDSCHOOL",),
    classes=("IDCLASS",),
    strata=("IDSTRATE", "IDSTRATI", "IDSTRAT", "JKZONE"),
    countries=("IDCNTRY", "CTY"),
)
PISA = Study(
    "PISA",
    item_file="the cognitive item file",
    globs=(
        "{}???Q[0-9]*",
        "P{}*Q[0-9]*",
        "C{}*Q[0-9]*S",
        "D{}*Q[0-9]*C",
        "C{}0??Q[0-9][0-9]",  # this and the next are the digital items of 2012
        "C{}0??Q[0-9][0-9][A-DT]",
    ),
    kinds=_pisa_kinds,
    ids=("CNTSTUID", "STIDSTD", "CNT,SCHOOLID,STIDSTD", "COUNTRY,SCHOOLID,STIDSTD"),
    weight="W_FSTUWT",
    schools=("CNTSCHID", "SCHOOLID"),
    classes=(),
    strata=("STRATUM", "WVARSTRR"),
    countries=("CNT", "COUNTRY", "CNTRYID"),
)
# Each preset's study, and the letter that stands for its subject in the names of items.
PRESETS = {
    "timss-mathematics": (TIMSS, "M"),
    "timss-science": (TIMSS, "S"),
    "pisa-mathematics": (PISA, "M"),
    "pisa-reading": (PISA, "R"),
    "pisa-science": (PISA, "S"),
}


def column_kinds(preset: str, names: Collection[str]) -> dict[str, str]:
    """The columns of a preset's subject among `names`: "" for an item, or else what it is."""
    study, letter = PRESETS[preset]
    return study.kinds(names, letter)


def pisa_scaling(names: list[str]) -> Scaling:
    """The rules of the cycle whose files have these columns.

    The items' names tell, and so do the ids. Earlier names beside later ids do not.
    """
    items, columns = _pisa_parts(names).values(), {name.upper() for name in names}
    earlier = bool(items) or "STIDSTD" in columns
    later = not columns.isdisjoint({"CNTSTUID", "CNTSCHID", "CYC"})
    if _named_since_2015(items) or (later and not earlier):
        return SINCE_2015
    return TO_2012 if earlier and not later else UNKNOWN_CYCLE


def paper_twins(items: Iterable[str]) -> dict[str, str]:
    """PISA's paper items that it links to an item on computer, with that item.

    PR055Q01S is CR055Q01S on paper, and PR404Q10A is DR404Q10AC.
    """
    parts = _pisa_parts(items)
    on_computer = {
        item + tail[:-1]: name
        for name, (mode, item, tail) in parts.items()
        if mode + tail[-1:] in ("CS", "DC")
    }
    return {
        name: twin
        for name, (mode, item, tail) in parts.items()
        if mode == "P" and (twin := on_computer.get(item + tail.removesuffix("S")))
    }


def parts_of_derived(items: dict[str, Item], codebook: Codebook) -> list[str]:
    """The parts of TIMSS's derived items, which the IEA scales in place of those parts.

    Names only propose: ME72055A and B may be parts of ME72055, and M042300A and B of M042300Z.
    The variable label "(DERIVED)" confirms that, or else that the parts explain three quarters of
    the whole's variance. Two distinct items of one test stay far below that.
    """
    confirmed: set[str] = set()
    for whole in items:
        form = re.compile(re.escape(whole.upper().removesuffix("Z")) + r"[A-Y]\w?")
        parts = [name for name in items if name != whole and form.fullmatch(name.upper())]
        labelled = "(DERIVED)" in codebook.title(whole).upper()
        if not parts or (not labelled and _explained(items, whole, parts) < 0.75):
            continue
        if whole.upper().endswith("Z"):  # may join some of a question's parts and leave the others
            for part in reversed(parts):
                others = [name for name in parts if name != part]
                if len(others) > 1 and _explained(items, whole, others) == 1:
                    parts = others
        confirmed.update(parts)
    return [name for name in items if name in confirmed]


def _explained(items: dict[str, Item], whole: str, parts: list[str]) -> float:
    """The share of an item's variance that lies between the patterns of scores on its parts.

    This is Kelley's (1935) correlation ratio ε² = 1 − [SS_within / (n − patterns)] / s². The
    degrees of freedom keep many patterns among few students from explaining anything by chance.
    """
    columns = np.array([items[name].scores for name in parts])
    both = (items[whole].scores >= 0) & (columns.max(axis=0) >= 0)
    scores = pd.Series(items[whole].scores[both], dtype=float)
    patterns = scores.groupby(list(columns[:, both]))
    freedom = len(scores) - patterns.ngroups
    if freedom < 1 or scores.var() == 0:
        return 0.0
    return float(1 - ((scores - patterns.transform("mean")) ** 2).sum() / freedom / scores.var())


def shown_formats(items: dict[str, Item], codebook: Codebook) -> dict[str, bool]:
    """Whether each TIMSS item is multiple choice, for those whose codes show it.

    Where a tenth of the items hold the option chosen, the file is unscored, and the others are
    constructed responses. Elsewhere only partial credit, or the two-digit codes for a wrong answer,
    show a constructed response.
    """
    multiple_choice = {}
    for name, item in items.items():
        if item.total(map(str, range(70, 80))):
            multiple_choice[name] = False
        elif item.source == LABELS:
            labels = codebook.labels(name) or {code: code for code in item.answers}  # an R factor
            if keyed_options(labels, codebook.title(name)):
                multiple_choice[name] = True
        elif "0" not in item.answers and (item.source == KEY or len(item.answers) > 2):
            multiple_choice[name] = True
    if 10 * sum(multiple_choice.values()) >= len(items):
        multiple_choice = dict.fromkeys(items, False) | multiple_choice
    return multiple_choice | {name: False for name, item in items.items() if item.scores.max() > 1}


def can_be_guessed(items: dict[str, Item]) -> dict[str, bool]:
    """Whether the weakest students get each item right about as often as by guessing.

    Any credit counts as right. Each item takes the most probable curve c + (1 − c) expit(a (θ − b))
    on a grid, by 25 rounds of the EM algorithm of Bock and Aitkin (1981) with θ ~ N(0, 1). A
    log-normal prior steadies the slopes, and 20,000 students are enough to see a floor c > 0.
    """
    from scipy.special import expit, softmax

    scores = np.array([item.sample(20_000) for item in items.values()])
    right, wrong = (scores > 0).astype(float), (scores == 0).astype(float)
    ability = np.linspace(-4, 4, 25)
    floors = (0, 0.1, 0.15, 0.2, 0.25, 0.3)
    grid = np.meshgrid(np.geomspace(0.5, 5, 16), np.linspace(-3, 3, 61), floors)
    a, b, c = (values.reshape(-1, 1) for values in grid)
    curves = c + (1 - c) * expit(a * (ability - b))
    log_right, log_wrong = np.log(curves), np.log1p(-curves + 1e-12)
    log_prior = -0.5 * (np.log(a[:, 0] / 1.7) / 0.4) ** 2
    best = np.full(len(scores), np.argmin(abs(a - 1.5) + abs(b) + c))
    for _ in range(25):
        log_likelihood = right.T @ log_right[best] + wrong.T @ log_wrong[best]
        posterior = softmax(log_likelihood - ability**2 / 2, axis=1)
        expected = right @ posterior @ log_right.T + wrong @ posterior @ log_wrong.T
        best = (expected + log_prior).argmax(axis=1)
    return dict(zip(items, c[best, 0] > 0, strict=True))
