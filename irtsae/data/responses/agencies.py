"""How TIMSS and PISA name their columns: which hold items, and which only sit beside them."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

RAW, PARTS = "raw responses", "parts of derived items"
JOINED = "joined to the item on computer"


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


@dataclass(frozen=True)
class Subject(ABC):
    """One subject of one study. `letter` stands for the subject in the names of its items."""

    name: str
    letter: str

    study: ClassVar[str]
    item_file: ClassVar[str]
    ids: ClassVar[tuple[str, ...]]  # the first that tells the students apart is used
    weight: ClassVar[str]
    schools: ClassVar[tuple[str, ...]]
    classes: ClassVar[tuple[str, ...]] = ()
    strata: ClassVar[tuple[str, ...]]
    countries: ClassVar[tuple[str, ...]]
    has_derived_items: ClassVar[bool] = False

    @abstractmethod
    def globs(self) -> list[str]:
        """Patterns that catch every item, and few enough other columns to read them all."""

    @abstractmethod
    def sort(self, names: Sequence[str]) -> dict[str, str]:
        """The subject's columns among `names`: "" for an item, and otherwise what it is."""

    @abstractmethod
    def scaling(self, names: Sequence[str]) -> Scaling:
        """The rules of the cycle whose files have columns with these names."""

    def paper_twins(self, items: Sequence[str]) -> dict[str, str]:
        """The paper items that the agency links to an item on computer, with that item."""
        return {}


class Timss(Subject):
    """Items are M031346A to 2015, then ME72055 (digital), MP72055 (paper) or MQ72D01 (tasks)."""

    study = "TIMSS"
    item_file = "the achievement file (asa..., bsa... or msa...)"
    ids = ("IDSTUD", "IDCNTRY,IDSTUD", "CTY,IDSTUD")
    weight = "TOTWGT"
    schools = ("IDSCHOOL",)
    classes = ("IDCLASS",)
    strata = ("IDSTRATE", "IDSTRATI", "IDSTRAT", "JKZONE")
    countries = ("IDCNTRY", "CTY")
    has_derived_items = True

    def globs(self) -> list[str]:
        two = "[0-9][0-9]"
        return [f"{self.letter}{two}{two}[0-9]*", f"{self.letter}[A-Z]{two}?{two}*"]

    def sort(self, names: Sequence[str]) -> dict[str, str]:
        item = rf"{self.letter}([0-9]{{6}}|[A-Z][0-9]{{2}}[0-9A-Z][0-9]{{2}})[A-Z]{{0,2}}[0-9]?"
        kinds = {
            item: "",
            rf"{item}_[A-Z]+": "process data",
            rf"{self.letter}[A-Z][0-9]{{2}}[A-Z]{{3}}": "completion flags",
        }
        return {
            name: kind
            for name in names
            for form, kind in kinds.items()
            if re.fullmatch(form, name.upper())
        }

    def scaling(self, names: Sequence[str]) -> Scaling:
        return BY_FORMAT


class Pisa(Subject):
    """Items are M033Q01 to 2009, PM033Q01 in 2012, and since then CM033Q01S or DM155Q02C.

    The unscored files add an item's raw response: M034R01 to 2006, then M034Q01R and PM034Q01R.
    Since 2015 an item has several columns: S is scored by machine, C coded by a person, R the raw
    response (RA, RB, ... for its parts), and T, TT, F, A, V and VS times and counts.
    """

    study = "PISA"
    item_file = "the cognitive item file"
    ids = ("CNTSTUID", "STIDSTD", "CNT,SCHOOLID,STIDSTD", "COUNTRY,SCHOOLID,STIDSTD")
    weight = "W_FSTUWT"
    schools = ("CNTSCHID", "SCHOOLID")
    strata = ("STRATUM", "WVARSTRR")
    countries = ("CNT", "COUNTRY", "CNTRYID")

    def globs(self) -> list[str]:
        forms = ("{}???Q[0-9]*", "P{}*Q[0-9]*", "C{}*Q[0-9]*S", "D{}*Q[0-9]*C")
        digital_2012 = ("C{}0??Q[0-9][0-9]", "C{}0??Q[0-9][0-9][A-DT]")
        return [form.format(self.letter) for form in (*forms, *digital_2012)]

    def sort(self, names: Sequence[str]) -> dict[str, str]:
        unit = rf"{self.letter}[A-Z]?[0-9]{{2}}[0-9A-Z]"
        parts = _pisa_parts(names, self.letter)
        stems = set(parts.values())
        if _named_since_2015(stems):
            kinds = {name: _pisa_kind(own, stems) for name, own in parts.items()}
        else:
            kinds = {name: RAW if "R" in tail else "" for name, (_, _, tail) in parts.items()}
        for name in names:
            if re.fullmatch(rf"P?{unit}R[0-9]{{2}}[A-Z]?", name.upper()):
                kinds[name] = RAW
            elif re.fullmatch(rf"{unit}Q[NS][A-Z]", name.upper()):
                kinds[name] = "attitude questions"
        return {name: kinds[name] for name in names if name in kinds}

    def scaling(self, names: Sequence[str]) -> Scaling:
        """The items' names tell, and so do the ids. Earlier names beside later ids do not."""
        items = _pisa_parts(names, "[MRS]").values()
        if _named_since_2015(items):
            return SINCE_2015
        columns = {name.upper() for name in names}
        earlier = bool(items) or "STIDSTD" in columns
        later = not columns.isdisjoint({"CNTSTUID", "CNTSCHID", "CYC"})
        if earlier == later:
            return UNKNOWN_CYCLE
        return SINCE_2015 if later else TO_2012

    def paper_twins(self, items: Sequence[str]) -> dict[str, str]:
        """PR055Q01S is CR055Q01S on paper, and PR404Q10A is DR404Q10AC."""
        parts = _pisa_parts(items, "[MRS]")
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


def _pisa_parts(names: Sequence[str], letter: str) -> dict[str, tuple[str, ...]]:
    """Each name's mode, item and tail, which for DM155Q02C are D, M155Q02 and C."""
    form = re.compile(rf"([CDP]?)({letter}[A-Z]?[0-9]{{2}}[0-9A-Z]Q[0-9]{{2}})([A-Z]{{0,3}})")
    return {name: found.groups() for name in names if (found := form.fullmatch(name.upper()))}


def _named_since_2015(parts: Iterable[tuple[str, ...]]) -> bool:
    return any(mode == "D" or tail.endswith("S") for mode, _, tail in parts)


def _pisa_kind(name: tuple[str, ...], stems: set[tuple[str, ...]]) -> str:
    """What a column is since 2015, from its mode, item and tail."""
    mode, item, tail = name
    if tail.startswith("R"):
        return RAW
    if mode == "C" and re.fullmatch("S[A-Z]", tail):
        return "parts of items"
    if mode == "C":
        return "" if re.fullmatch("[A-E]?S", tail) else "process data"
    if mode == "D":
        if not re.fullmatch("[A-E]?C", tail):
            return "process data"
        # DR219Q01AC to DC make up DR219Q01C, while DR219Q01EC is an item of its own.
        if re.fullmatch("[A-D]C", tail) and ("D", item, "C") in stems:
            return "parts of items"
        return "second scores" if ("C", item, f"{tail[:-1]}S") in stems else ""
    # On paper, the option chosen stands beside its score wherever a machine scored it.
    scored = {(mode, item, "S"), (mode, item, f"{tail}S")} & stems
    return RAW if scored and not tail.endswith("S") else ""


PRESETS: dict[str, Subject] = {
    "timss-mathematics": Timss("mathematics", "M"),
    "timss-science": Timss("science", "S"),
    "pisa-mathematics": Pisa("mathematics", "M"),
    "pisa-reading": Pisa("reading", "R"),
    "pisa-science": Pisa("science", "S"),
}
paper_twins = PRESETS["pisa-reading"].paper_twins
