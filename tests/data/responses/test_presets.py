"""Presets, on the agencies' real files and on small ones with their names and labels."""

import re

import numpy as np
import pandas as pd
import pytest

import irtsae
from irtsae.cli import main
from irtsae.data.assessment import Assessment
from irtsae.data.responses.checks import check_items
from irtsae.errors import IrtsaeError, IrtsaeWarning

MATHS = "timss-mathematics"
CREDIT = {"0": "No credit", "1": "Full credit", "6": "Not Reached", "9": "No Response"}


def scores(names, n=400):
    rng = np.random.default_rng(0)
    right = 1.2 * rng.normal(size=(n, 1)) + rng.logistic(size=(n, len(names))) > 0
    return pd.DataFrame(right.astype(float), columns=names)


@pytest.fixture
def timss():
    names = [f"M04200{i}" for i in range(6)] + ["M042300A", "M042300B", "M042300C"]
    ids = np.arange(400)
    return scores(names).assign(IDSTUD=ids, IDSCHOOL=ids // 20, town=ids // 100, TOTWGT=2.0)


@pytest.fixture(scope="module")
def new_zealand(shared):
    return [irtsae.read(shared / "timss2023_nzl_g8" / f"{f}nzlm8.rdata") for f in ("bsg", "bsa")]


@pytest.fixture(scope="module")
def pisa_2006(shared):
    files = ("pisa_2006_cognitive_item.rds", "pisa_2006_scored_cognitive_item.rds")
    return [irtsae.read(shared / "agency_files" / file) for file in files]


@pytest.mark.parametrize(
    ("subject", "values", "derived"),
    [("mathematics", "BSMMAT0", "ME72055"), ("science", "BSSSCI0", "SE82200A")],
)
def test_timss_2023(new_zealand, subject, values, derived):
    students, answers = new_zealand
    data = Assessment(students, responses=answers, preset=f"timss-{subject}", area="IDSCHOOL")
    check_items(data.responses, data.item_names, np.ones(data.n_items, dtype=bool))
    assert (data.student_id, data.weight, data.cluster) == ("IDSTUD", "TOTWGT", "IDCLASS")
    labels = answers.attrs["codebook"].labels
    starred = [name for name in data.item_names if "*" in "".join(labels(name).values())]
    assert [name for name, model in data.item_models.items() if model == "3pl"] == starred
    assert data.item_models[derived] == "2pl" and 40 < len(starred) < 90
    assert {name[:2] for name in data.item_names} == {f"{derived[0]}E", f"{derived[0]}Q"}
    assert [name for name in data.item_names if name.startswith(derived)] == [derived]
    assert (data.responses >= 0).mean(axis=0).max() < 0.2  # no column that everybody has
    frame = pd.DataFrame(data.responses).where(data.responses >= 0)
    residual = (frame - frame.mean()).mean(axis=1)
    assert residual.corr(students.filter(like=values).mean(axis=1)) > 0.85
    alone = Assessment(answers, preset=f"timss-{subject}")
    assert alone.item_names == data.item_names and alone.cluster == "IDSCHOOL"


def test_a_pattern_on_timss_2023_names_flags_and_parts(new_zealand):
    flags = ", ".join(f"'ME82{x}'" for x in ("NUM", "ALG", "GEO", "DAT", "KNO", "APP", "REA"))
    with pytest.raises(IrtsaeError, match=f"catches {flags} in"):
        Assessment(new_zealand[1], "ME*")
    with pytest.warns(IrtsaeWarning, match="'ME72055A'.* parts of derived items"):
        data = Assessment(new_zealand[1], "ME*,!ME82[A-Z]*")
    assert [name for name in data.item_names if name.startswith("ME72055")] == ["ME72055"]


@pytest.mark.parametrize(
    ("subject", "count"), [("mathematics", 47), ("reading", 28), ("science", 103)]
)
def test_pisa_2006_raw_codes_score_as_the_oecd_scored_them(pisa_2006, subject, count):
    raw, scored = (Assessment(frame, preset=f"pisa-{subject}", weight=None) for frame in pisa_2006)
    assert raw.item_names == scored.item_names and raw.n_items == count
    np.testing.assert_array_equal(raw.responses, scored.responses)


def test_a_pattern_on_pisa_2006_names_raw_responses_and_attitudes(pisa_2006):
    with pytest.warns(IrtsaeWarning, match=r"'M034R01'.*left out.*'M\*,!M\*R\*'"):
        assert Assessment(pisa_2006[0], "M*").n_items == 48
    with pytest.raises(IrtsaeError, match=r"'S408QNA'.*attitude") as error:
        Assessment(pisa_2006[1], "S???Q*")
    remedy = re.search(r"as in '([^']*)'", str(error.value))[1]
    assert Assessment(pisa_2006[1], remedy).n_items == 103


@pytest.mark.parametrize(
    ("folder", "preset", "pattern"),
    [
        ("timss2011_aut_g4", MATHS, "M0*"),
        ("timss2019_tur_g8", MATHS, "ME*"),
        ("pisa2012_deu_math", "pisa-mathematics", "PM*"),
        ("pisa2012_deu_read_science", "pisa-reading", "PR*"),
        ("pisa2012_deu_read_science", "pisa-science", "PS*"),
    ],
)
def test_scored_files_keep_every_item(shared, folder, preset, pattern):
    frame = irtsae.read(shared / folder / "students.csv.gz")
    chosen = Assessment(frame, preset=preset, weight=None)
    assert chosen.item_names == Assessment(frame, pattern).item_names


@pytest.mark.parametrize(
    ("subject", "items", "others"),
    [
        (
            "mathematics",
            "CM033Q01S CM00GQ01S CMA125Q02S DM155Q02C DMA161Q04C PM033Q01S PM155Q01",
            "CM033Q01T CM033Q01TT CM033Q01A CM033Q01VS DM033Q01R DM155Q04RC PM033Q01 CR220Q01S",
        ),
        (
            "reading",
            "CR544Q14S DR219Q01C DR219Q01EC DR404Q10AC DR404Q10BC",
            "CR544Q14SA CR544Q14F DR219Q01AC DR544Q14RC CM033Q01S",
        ),
    ],
)
def test_pisa_since_2015_has_one_column_per_item(subject, items, others):
    answers = scores(f"{items} {others}".split()).assign(CNTSTUID=range(400))
    students = pd.DataFrame({"CNTSTUID": range(400), "CNT": "COL", "W_FSTUWT": 3.0})
    students["CNTSCHID"] = students.CNTSTUID // 20
    data = Assessment(students, responses=answers, preset=f"pisa-{subject}", area="CNT", columns=[])
    assert data.item_names == items.split()
    assert (data.student_id, data.weight, data.cluster) == ("CNTSTUID", "W_FSTUWT", "CNTSCHID")
    with pytest.warns(IrtsaeWarning, match="no weight 'W_FSTUWT'"):
        assert Assessment(answers, preset=f"pisa-{subject}").weight is None


def test_countries_that_reuse_ids():
    frame = scores(["M033Q01", "M034Q01T", "M155Q01"]).assign(W_FSTUWT=1.0)
    ids = np.arange(400)
    frame = frame.assign(CNT=np.where(ids < 200, "A", "B"), SCHOOLID=ids % 10, StIDStd=ids % 200)
    data = Assessment(frame, preset="pisa-mathematics")
    assert data.student_id == "CNT,SCHOOLID,StIDStd" and len(data.cluster_labels) == 20


def test_parts_are_told_by_responses_and_not_by_names(timss):
    def kept(**whole):
        return Assessment(timss.assign(**whole), preset=MATHS).item_names[6:]

    parts = ["M042300A", "M042300B", "M042300C"]
    assert kept() == parts
    assert kept(M042300=timss[parts].min(axis=1)) == ["M042300"]
    assert kept(M042300Z=timss.M042300A + timss.M042300B) == ["M042300C", "M042300Z"]
    assert kept(M042300=timss.M042000) == [*parts, "M042300"]
    assert kept(M042300=np.nan) == kept(M042300=1) == parts


def test_what_is_left_out_is_said_and_saved(timss, capsys):
    frame = timss.assign(M042000=np.nan, M042001=0, M042002=timss.M042002 + 1)
    frame.attrs["codebook"] = {
        "M042002": {"labels": {"1": "A", "2": "B"}},
        "M042003": {"labels": CREDIT, "title": "Leg height (EXCLUDED)"},
    }
    data = Assessment(frame, "!M042004", preset=MATHS)
    assert data.item_names[0] == "M042005"
    reasons = ["empty", "one score for all", "no key", "not scaled by the agency", "on request"]
    printed = capsys.readouterr().err
    for number, reason in enumerate(reasons):
        assert data.scoring[f"left out: {reason}"] == f"1 ('M04200{number}')"
        assert reason in printed
    assert repr(Assessment.from_datatree(data.to_datatree())) == repr(data)
    assert "M042002" in Assessment(frame, preset=MATHS, key={"M042002": 2}).item_names


def test_a_preset_yields_even_to_default_values(timss):
    timss.loc[0, "M042000"] = 6
    usual = Assessment(timss, area="town", preset=MATHS, codes="6=not_reached")
    assert (usual.weight, usual.cluster, usual.responses[0, 0]) == ("TOTWGT", "IDSCHOOL", 0)
    own = {"weight": None, "cluster": None, "student_id": None, "not_reached": "missing"}
    data = Assessment(timss, "M04200*", "town", preset=MATHS, codes="6=not_reached", **own)
    assert (data.weight, data.cluster, data.student_id) == (None, None, None)
    assert (data.n_items, data.responses[0, 0]) == (6, -1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preset": "timss"}, "Choose one of 'timss-mathematics'"),
        ({"preset": "pisa-mathematics"}, "no PISA mathematics items.*suit the preset 'timss-math"),
        ({"preset": MATHS, "responses": pd.DataFrame({"IDSTUD": [1]})}, "achievement file"),
        ({"preset": MATHS, "layout": "long"}, "only in the wide layout"),
        ({"preset": MATHS, "items": "!M9"}, "'!M9' in `items` fits no column"),
        ({"preset": MATHS, "items": "!M0*"}, "leaves out every item"),
        ({}, "--items.*--preset"),
    ],
)
def test_files_that_do_not_suit(timss, options, message):
    with pytest.raises(IrtsaeError, match=message):
        Assessment(timss, **options)


def test_the_flags(timss, tmp_path, monkeypatch):
    models = []

    def stop(model, **_):
        models.append(model)
        raise IrtsaeError("Not sampled.")

    monkeypatch.setattr("irtsae.cli.fit.sample", stop)
    timss.assign(age=14).to_csv(tmp_path / "t.csv", index=False)
    command = ["fit", str(tmp_path / "t.csv"), "--out", str(tmp_path), "--preset", MATHS]
    for flags in ("--area town", "--area town --weight none --cluster none --columns age"):
        with pytest.raises(SystemExit):
            main([*command, *flags.split()])
    usual, own = (model.data for model in models)
    assert (usual.weight, usual.cluster, own.weight, own.cluster) == (
        "TOTWGT",
        "IDSCHOOL",
        None,
        None,
    )
    assert "age" in own.students.frame and "age" not in usual.students.frame
