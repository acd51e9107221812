"""What is known of the files of TIMSS and PISA: the names of their columns, and their rules.

`PRESETS` has a `Study` for each subject. Its `forms` tell the items from the columns that only sit
beside them. The rest of this module is what one agency alone needs: PISA's cycles and its two modes
of testing, and TIMSS's derived items and item formats.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from irtsae.data.files.codebook import Codebook
from irtsae.data.responses.schemes import keyed_options
from irtsae.data.responses.scoring import KEY, LABELS, Item

# Why a column is left out. An item's kind is the empty text.
RAW, PARTS = "raw responses", "parts of derived items"
JOINED = "joined to the item on computer"

# A form is a regular expression for a column's name, with # for the subject's letter; the name of
# another column that must be there too, if any; and the column's kind. The first to fit decides.
type Forms = list[tuple[str, str, str]]

# Items are M031346A to 2015, then ME72055 (digital), MP72055 (paper) or MQ72D01 (tasks).
_TIMSS_ITEM = r"#(\d{6}|[A-Z]\d\d[0-9A-Z]\d\d)[A-Z]{0,2}\d?"
# Items are M033Q01 to 2009, PM033Q01 in 2012, and since then CM033Q01S or DM155Q02C.
_PISA_ITEM = r"#[A-Z]?\d\d[0-9A-Z]Q\d\d"
# Since 2015 an item has several columns. The ending S is scored by machine and C coded by a person.
# R is the raw response (RA, RB, ... for its parts), and T, TT, F, A, V and VS are times and counts.
_FORMS_SINCE_2015: Forms = [
    (rf"[CDP]?{_PISA_ITEM}R[A-Z]{{0,2}}", "", RAW),
    # On paper, the option chosen stands beside a score by machine.
    (rf"(P?{_PISA_ITEM})[A-Z]{{0,3}}(?<!S)", r"\1S", RAW),
    (rf"(P?{_PISA_ITEM}[A-Z]{{1,2}})(?<!S)", r"\1S", RAW),
    (rf"P?{_PISA_ITEM}[A-Z]{{0,3}}", "", ""),
    (rf"C{_PISA_ITEM}S[A-Z]", "", "parts of items"),
    # DR219Q01AC to DC make up DR219Q01C, while DR219Q01EC is an item by itself.
    (rf"(D{_PISA_ITEM})[A-D]C", r"\1C", "parts of items"),
    (rf"D({_PISA_ITEM}[A-E]?)C", r"C\1S", "second scores"),
    (rf"C{_PISA_ITEM}[A-E]?S|D{_PISA_ITEM}[A-E]?C", "", ""),
    (rf"[CD]{_PISA_ITEM}[A-Z]{{0,3}}", "", "process data"),
]

# How each agency scales its cycles, by its technical reports: the model of all right/wrong items
# (empty where no one serves), and the rule for items not reached. That rule is the one for the
# students' scores, since both agencies leave such items out while they calibrate.
TO_2012, SINCE_2015, UNKNOWN_CYCLE = "PISA to 2012", "PISA since 2015", "PISA of an unknown cycle"
SCALING = {
    "TIMSS": ("", "wrong"),
    TO_2012: ("rasch", "wrong"),
    SINCE_2015: ("2pl", "missing"),
    UNKNOWN_CYCLE: ("", "missing"),
}


class Study(NamedTuple):
    """The names in one study's files. Where there are several, the first that serves is used."""

    name: str
    item_file: str
    globs: tuple[str, ...]  # with {} for the subject's letter; they catch all items, and few others
    forms: Forms
    ids: tuple[str, ...]
    weight: str
    clusters: tuple[str, ...]  # schools before classes
    strata: tuple[str, ...]
    countries: tuple[str, ...]


TIMSS = Study(
    "TIMSS",
    item_file="the achievement file (asa..., bsa... or msa...)",
    globs=("{}[0-9][0-9][0-9][0-9][0-9]*", "{}[A-Z][0-9][0-9]?[0-9][0-9]*"),
    forms=[
        (_TIMSS_ITEM, "", ""),
        (rf"{_TIMSS_ITEM}_[A-Z]+", "", "process data"),
        (r"#[A-Z]\d\d[A-Z]{3}", "", "completion flags"),
    ],
    ids=("IDSTUD", "IDCNTRY,IDSTUD", "CTY,IDSTUD"),
    weight="TOTWGT",
    clusters=("IDSCHOOL", "IDCLASS"),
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
    forms=[  # Unscored files add raw responses: M034R01 to 2006, then M034Q01R and PM034Q01R.
        (r"P?#[A-Z]?\d\d[0-9A-Z]R\d\d[A-Z]?", "", RAW),
        (rf"[CDP]?{_PISA_ITEM}(?=.*R)[A-Z]{{1,3}}", "", RAW),
        (rf"[CDP]?{_PISA_ITEM}[A-Z]{{0,3}}", "", ""),
        (r"#[A-Z]?\d\d[0-9A-Z]Q[NS][A-Z]", "", "attitude questions"),
    ],
    ids=("CNTSTUID", "STIDSTD", "CNT,SCHOOLID,STIDSTD", "COUNTRY,SCHOOLID,STIDSTD"),
    weight="W_FSTUWT",
    clusters=("CNTSCHID", "SCHOOLID"),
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
    recent = study is PISA and pisa_cycle(names, letter) == SINCE_2015
    present, kinds = {"", *map(str.upper, names)}, dict[str, str]()
    for form, companion, kind in [*(_FORMS_SINCE_2015 if recent else []), *study.forms]:
        for name in names:
            match = re.fullmatch(form.replace("#", letter), name.upper())
            if match and match.expand(companion) in present:
                kinds.setdefault(name, kind)
    return {name: kinds[name] for name in names if name in kinds}


def pisa_cycle(names: Collection[str], letter: str = "[MRS]") -> str:
    """The cycles of PISA whose files have these columns, judged by the items of some subjects.

    The items' names tell, and so do the ids. Earlier names beside later ids do not.
    """
    form = re.compile(rf"[CDP]?{_PISA_ITEM}[A-Z]{{0,3}}".replace("#", letter))
    columns = {name.upper() for name in names}
    items = list(filter(form.fullmatch, columns))
    earlier = bool(items) or "STIDSTD" in columns
    later = not columns.isdisjoint({"CNTSTUID", "CNTSCHID", "CYC"})
    if any(item.startswith("D") or item.endswith("S") for item in items) or (later and not earlier):
        return SINCE_2015
    return TO_2012 if earlier and not later else UNKNOWN_CYCLE


def paper_twins(items: Collection[str]) -> dict[str, str]:
    """PISA's paper items that it links to an item on computer, with that item.

    PR055Q01S is CR055Q01S on paper, and PR404Q10A is DR404Q10AC.
    """
    form = re.compile(rf"(C{_PISA_ITEM}[A-Z]*S|D{_PISA_ITEM}[A-Z]*C)".replace("#", "[MRS]"))
    twins = {f"P{name[1:-1]}".upper(): name for name in items if form.fullmatch(name.upper())}
    stems = {name: name.upper().removesuffix("S") for name in items}
    return {name: twins[stem] for name, stem in stems.items() if stem in twins}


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
        # An item that ends in Z may join some of a question's parts and leave the others.
        for part in parts[::-1] if whole.upper().endswith("Z") else []:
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
        if item.source == LABELS:
            labels = codebook.labels(name) or {code: code for code in item.answers}  # an R factor
            has_options = bool(keyed_options(labels, codebook.title(name)))
        else:
            has_options = "0" not in item.answers and (item.source == KEY or len(item.answers) > 2)
        two_digits = item.total(map(str, range(70, 80)))
        if has_options or two_digits:
            multiple_choice[name] = not two_digits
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
