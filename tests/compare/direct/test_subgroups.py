"""Subgroups within areas and their gaps, against R, closed forms and simulated truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import irtsae
from irtsae import IrtsaeError, IrtsaeWarning
from irtsae.compare.direct.estimators import hajek
from irtsae.compare.direct.subgroups import Domains
from irtsae.compare.direct.survey import SurveyDesign
from tests.compare.direct.test_direct import COLUMNS, DESIGNS, ERCE, PISA, TIMSS, real  # noqa: F401
from tests.compare.direct.test_survey import assert_mean_is
from tests.compare.direct.test_two_stage_design import textbook

NUMBERS = ["estimate", "variance", "se", "df", "within", "between"]


@pytest.fixture
def students():
    """Simulated: 4 towns of 8 schools of 9 students. Strata and zones span the towns."""
    rng = np.random.default_rng(0)
    school = np.repeat(np.arange(32), 9)
    frame = pd.DataFrame({"town": school % 4 + 1, "school": school, "stratum": school // 8})
    frame = frame.assign(zone=school // 2, half=school % 2, N=20, M=30, w=2.5 * 30 / 9)
    frame = frame.assign(band=rng.choice(["a", "b", "c"], 288), public=school // 4 % 2)
    ability = rng.normal(size=32)[school] + rng.normal(size=288)
    frame["u"] = rng.uniform(1, 3, 288)
    return frame.assign(**{f"pv{k}": ability + rng.normal(0, 0.3, 288) for k in (1, 2, 3)})


def terms(students, town, band, weight):
    """The linearised terms of one subgroup's mean of pv1: zero for all other students."""
    w = students[weight] * ((students["town"] == int(town)) & (students["band"] == band))
    return w * (students["pv1"] - np.average(students["pv1"], weights=w)) / w.sum()


def assert_variances(result, students, weight, variance_of):
    for row in result.subgroups().itertuples():
        assert_allclose(row.variance, variance_of(terms(students, row.area, row.subgroup, weight)))
    for row in result.gaps().itertuples():
        own, first = (terms(students, row.area, band, weight) for band in (row.subgroup, "a"))
        assert_allclose(row.variance, variance_of(own - first))


@pytest.mark.parametrize(
    ("subject", "values"), [("math", "MATH"), ("reading", "READ"), ("science", "SCIE")]
)
@pytest.mark.parametrize("area", [None, "PROGN"])
def test_sex_gaps_equal_rs(shared, real, subject, values, area):  # noqa: F811
    folder = shared / "pisa2012_deu_read_science"
    others = pd.read_csv(folder / "students.csv.gz", usecols=lambda c: c[:2] in ("St", "PV"))
    expected = pd.read_csv(folder / "ref/subjects_by_PROGN.csv", index_col="PROGN")
    expected = expected.iloc[1:] if area else expected.iloc[:1]
    options = {"subgroups": "female", "weight": "W_FSTUWT", **DESIGNS[PISA, "fay"]}
    students = real(PISA).merge(others, on="StIDStd")
    students = students[students["PROGN"].isin(expected.index)] if area else students
    result = irtsae.direct(students, f"PV*{values}", area, **options)
    gaps = result.gaps().set_index("area").loc[expected.index]
    assert_allclose(gaps["estimate"], expected[f"girls_minus_boys_{subject}"], rtol=1e-9)
    assert_allclose(gaps["variance"], expected[f"var_girls_minus_boys_{subject}"], rtol=1e-9)
    means = result.subgroups().eval("part = share * estimate").groupby("area")["part"].sum()
    assert_allclose(means[expected.index], expected[f"mean_{subject}"], rtol=1e-9)


@pytest.mark.parametrize("design", ["jk2full", "taylor_cluster"])
def test_subgroup_means_equal_rs_domains(shared, real, design):  # noqa: F811
    expected = pd.read_csv(shared / TIMSS / f"ref/direct_{design}_by_BSBG04.csv")
    with pytest.warns(IrtsaeWarning, match="empty for 44 students"):
        result = irtsae.direct(
            real(TIMSS), subgroups="BSBG04", **COLUMNS[TIMSS], **DESIGNS[TIMSS, design]
        )
    ours = result.subgroups()[["n", "estimate", "variance", "df", "within", "between"]]
    assert_allclose(ours[:-1], expected.iloc[:, 1:7], rtol=1e-9)


def test_erce_by_rural_with_missing_values(real):  # noqa: F811
    students = real(ERCE)[["COUNTRY", "RURAL", "WT", "school", *(f"MAT_{k}" for k in "12345")]]
    options = {"subgroups": "RURAL", "cluster": "school", "variance": "pooled", **COLUMNS[ERCE]}
    with pytest.warns(IrtsaeWarning, match="empty for 815 students"):
        result = irtsae.direct(students, area="COUNTRY", **options)
    missing = result.subgroups().query("subgroup == '(missing)'").set_index("area")["n"]
    assert dict(missing) == dict(students["COUNTRY"][students["RURAL"].isna()].value_counts())
    assert len(result.subgroups()) == 32 + len(missing) and len(result.gaps()) == 16


@pytest.mark.parametrize(
    ("options", "stratum", "unit"),
    [
        ({}, "town", "student"),
        ({"cluster": "school"}, "town", "school"),
        ({"cluster": "school", "strata": "stratum"}, "stratum", "school"),
        ({"cluster": "school", "strata": "stratum", "variance": "students"}, "town", "student"),
    ],
)
def test_linearisation_keeps_units_outside_the_subgroup(students, options, stratum, unit):
    students = students.assign(student=range(288))
    students.loc[students["school"] < 6, "band"] = "a"

    def variance_of(z):
        totals = z.groupby([students[stratum], students[unit]]).sum().groupby(level=0)
        return (totals.size() * totals.var()).sum()

    result = irtsae.direct(students, "pv1", "town", subgroups="band", weight="u", **options)
    assert_variances(result, students, "u", variance_of)


def test_two_stages(students):
    design = {"weight": "w", "cluster": "school", "strata": "stratum", "fpc": "N"}
    result = irtsae.direct(students, "pv1", "town", subgroups="band", **design)
    assert_variances(result, students, "w", lambda z: textbook(students, z))
    assert_allclose(result.subgroups()["fpc_factor"], 0.6)


@pytest.mark.parametrize("options", [{"fpc": "N"}, {"lonely_strata": "certainty"}])
def test_subgroups_in_strata_of_their_own_are_independent(students, options):
    """Also where a school has one student, who borrows a variance."""
    students = students.drop(index=range(1, 9)).eval("stratum = public + 2 * (school == 0)")
    students = students.assign(N=np.where(students["school"] == 0, 1, 40), w=30)
    design = {"weight": "w", "cluster": "school", "strata": "stratum", **options}
    result = irtsae.direct(students, "pv1", "town", subgroups="public", **design)
    assert_allclose(result.gaps()["variance"], result.subgroups().groupby("area")["variance"].sum())


def test_a_lonely_stratum_is_averaged_within_the_subgroups_that_it_holds(students):
    students["stratum"] = students["stratum"].mask(students["school"] == 0, 9)
    students.loc[students["school"] == 0, "band"] = "c"
    design = {"subgroups": "band", "cluster": "school", "strata": "stratum"}
    averaged, dropped = (
        irtsae.direct(students, "pv1", lonely_strata="average", **design),
        irtsae.direct(students.assign(N=np.where(students["school"] == 0, 1, 1e12), w=1e12),
                      "pv1", weight="w", fpc="N", **design),
    )  # fmt: skip
    assert_allclose(averaged.gaps()["variance"][0], dropped.gaps()["variance"][0])
    others = students["school"] > 0
    own, first = (terms(students.assign(town=1), 1, band, "w") for band in "ca")
    totals = (own - first)[others].groupby([students["stratum"], students["school"]]).sum()
    totals = totals.groupby(level=0)
    assert_allclose(averaged.gaps()["variance"][1], 5 / 4 * (totals.size() * totals.var()).sum())


def test_jackknife_and_rubins_rules_by_brute_force(students):
    def gap(weights, town, band):
        own, first = (
            weights * (students["town"] == town) * (students["band"] == b) for b in (band, "a")
        )
        return (own / own.sum() - first / first.sum()) @ students.filter(like="pv").to_numpy()

    u, zone, half = (students[name] for name in ("u", "zone", "half"))
    replicates = [u.mask(zone == z, 2 * u * (half == h)) for z in range(16) for h in (0, 1)]
    options = {"subgroups": "band", "weight": "u", "jackknife": "zone,half"}
    for row in irtsae.direct(students, "pv*", "town", **options).gaps()[:3].itertuples():
        full = gap(u, row.town, row.subgroup)
        within = sum((gap(w, row.town, row.subgroup) - full) ** 2 for w in replicates).mean() / 2
        assert_allclose(
            [row.estimate, row.variance], [full.mean(), within + 4 / 3 * full.var(ddof=1)]
        )


@pytest.mark.parametrize("smoother", ["pooled", "gvf"])
@pytest.mark.parametrize(("common", "own", "clustered"), [(1, 0.5, True), (0, 0, False)])
def test_smoothed_gap_variances_match_the_true_ones(smoother, common, own, clustered):
    """Schools add `common` to all their students and `own` to each subgroup; some have just one."""
    rng = np.random.default_rng(0)
    school_area = np.repeat(np.arange(300), np.arange(300) % 6 + 3)
    school = np.repeat(np.arange(len(school_area)), rng.integers(4, 12, len(school_area)))
    group = np.where(school % 7 == 0, school % 2, rng.integers(2, size=len(school)))
    area, w = school_area[school], rng.uniform(1, 3, len(school))
    domains = Domains(SurveyDesign(area, 300, w, school if clustered else None), group, 2, 2)
    signed = domains.cells.shares * (2 * group - 1)
    parts = np.bincount(2 * school + group, signed, 2 * len(school_area)).reshape(-1, 2)
    schools = common**2 * parts.sum(axis=1) ** 2 + own**2 * (parts**2).sum(axis=1)
    true = np.bincount(area, signed**2) + np.bincount(school_area, schools)
    smoothed = []
    for _ in range(60):
        effects = rng.normal(0, common, (len(parts), 1)) + rng.normal(0, own, parts.shape)
        y = (effects[school, group] + rng.normal(size=len(school)))[:, None]
        each = hajek(domains.cells, y)
        smoothed.append(domains.gap_variances(y, each, smoother)[:, 0])
    assert_mean_is(np.array(smoothed)[:, 1:24:2], true[:12])


@pytest.mark.parametrize("variance", ["design", "pooled", "gvf"])
@pytest.mark.parametrize("taken", [10, 16])
def test_variances_match_the_errors_in_a_finite_population(variance, taken):
    """Simulated: 16 of the 40 students in some or all of each area's 16 schools."""
    rng = np.random.default_rng(0)
    shape = (2000, 16, 40)
    girl = rng.integers(2, size=shape)
    y = rng.normal(size=(*shape[:2], 1)) + rng.normal(size=shape)
    y += np.take_along_axis(rng.normal(0, 0.3, (*shape[:2], 2)), girl, axis=2)
    true = np.column_stack([y.mean(axis=(1, 2), where=girl == k) for k in (0, 1)])
    columns = zip(["area", "school", "girl", "y"], [*np.indices(shape)[:2], girl, y], strict=True)
    drawn = pd.DataFrame({name: values[:, :taken, :16].ravel() for name, values in columns})
    options = {"weight": "w", "cluster": "school", "fpc": "N", "variance": variance}
    result = irtsae.direct(
        drawn.assign(N=16, w=40 / taken), "y", "area", subgroups="girl", **options
    )
    for frame, truth in [(result.subgroups()[1::2], true[:, 1]), (result.gaps(), true @ [-1, 1])]:
        assert_mean_is((frame["estimate"] - truth) ** 2 - frame["variance"], 0)


@pytest.mark.parametrize("variance", ["design", "students", "pooled", "gvf"])
def test_the_areas_table_is_unchanged_and_the_subgroups_average_to_it(students, variance):
    options = {"weight": "u", "cluster": "school", "variance": variance}
    result = irtsae.direct(students, "pv*", "town", subgroups=iter(["public", "band"]), **options)
    assert_frame_equal(result.table, irtsae.direct(students, "pv*", "town", **options).table)
    means = result.subgroups().eval("part = share * estimate")
    parts = means.groupby(["variable", "area"])["part"].sum().unstack()
    assert_allclose(parts, [result.table["estimate"]] * 2)
    assert (means["within"] > 0).all() and (result.gaps()["within"] > 0).all()
    assert "by public, band" in repr(result)


def test_pooled_subgroups_of_different_schools_are_independent(students):
    options = {"subgroups": "public", "cluster": "school", "variance": "pooled"}
    result = irtsae.direct(students, "pv*", "town", **options)
    assert_allclose(result.gaps()["within"], result.subgroups().groupby("area")["within"].sum())


@pytest.mark.parametrize(
    "options", [{}, {"jackknife": "zone,half"}, {"variance": "pooled"}, {"variance": "gvf"}]
)
def test_rows_columns_and_empty_cells(students, options):
    students.loc[students.eval("town == 1 and band == 'a'"), "band"] = "b"
    students.loc[students.eval("town == 2 and band == 'c'"), "band"] = None
    options = {"areas": pd.DataFrame({"town": range(1, 6)}), "cluster": "school", **options}
    with pytest.warns(IrtsaeWarning, match="'band'.*is empty"):
        result = irtsae.direct(students, "pv*", "town", subgroups="public,band", **options)
    means, gaps = result.subgroups(), result.gaps()
    keys = ["area", "variable", "subgroup"]
    assert list(means) == [*keys, "n", *NUMBERS, "variance_flag", "share", "suppressed", "town"]
    assert list(gaps) == [*keys, "reference", *NUMBERS, "variance_flag", "suppressed", "town"]
    assert list(means["subgroup"]) == [*"01abc01abc", "(missing)", *"01abc" * 3]
    assert list(gaps["subgroup"] + gaps["reference"]) == ["10", "ba", "ca"] * 5
    assert list(gaps["town"]) == list(np.repeat(range(1, 6), 3))
    for frame, empty in [(means, [2, 9, *range(21, 26)]), (gaps, [1, 2, 5, 12, 13, 14])]:
        assert list(frame.index[frame["variance_flag"] == "no sample"]) == empty
        assert frame.loc[empty, NUMBERS].isna().all(axis=None)
        assert frame.drop(index=empty)[NUMBERS].notna().all(axis=None)
    assert list(means["n"] == 0) == list(means["estimate"].isna())


@pytest.mark.parametrize("variance", ["design", "pooled", "gvf"])
def test_an_attribute_of_the_areas_has_no_gaps(students, variance):
    students["north"] = students["town"] > 2
    result = irtsae.direct(students, "pv*", "town", subgroups="north", variance=variance)
    assert_allclose(result.subgroups().dropna()[NUMBERS], result.table[NUMBERS], rtol=1e-9)
    assert result.gaps()["estimate"].isna().all()


def test_students_who_are_left_out_enter_no_subgroup(students):
    students.loc[:4, "u"] = 0
    with pytest.warns(IrtsaeWarning, match="5 student"):
        means = irtsae.direct(students, "pv1", "town", subgroups="band", weight="u").subgroups()
    assert list(means["n"]) == list(students[5:].groupby(["town", "band"]).size())


@pytest.mark.parametrize("design", [{}, {"jackknife": "zone,half"}])
def test_a_subgroup_in_one_school_is_flagged_with_its_gaps(students, design):
    students.loc[students.eval("town == 1 and school > 0"), "public"] = 1
    options = {"subgroups": "public", "cluster": "school", **design}
    with pytest.warns(IrtsaeWarning, match="1 of 8 subgroups.*one cluster.*'1: public = 0'"):
        result = irtsae.direct(students, "pv*", "town", **options)
    assert list(result.subgroups()["variance_flag"]) == ["one cluster"] + ["ok"] * 7
    assert list(result.gaps()["variance_flag"]) == ["one cluster"] + ["ok"] * 3
    smoothed = irtsae.direct(students, "pv*", "town", variance="pooled", **options)
    assert smoothed.gaps()["within"].idxmax() == 0


@pytest.mark.parametrize("method", ["subgroups", "gaps"])
def test_without_the_keyword(students, method):
    with pytest.raises(IrtsaeError, match=r"no subgroups.*subgroups='female,public'"):
        getattr(irtsae.direct(students, "pv*", "town"), method)()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subgroups": "bands"}, "Did you mean 'band'"),
        ({"subgroups": 1.5}, "subgroups takes names"),
        ({"subgroups": "band", "estimator": "composite"}, "Use 'hajek'"),
        ({"subgroups": "pair", "cluster": "school", "variance": "pooled"}, "'pair'.*two clusters"),
    ],
)
def test_bad_input(students, options, message):
    with pytest.raises(IrtsaeError, match=message):
        irtsae.direct(students.eval("pair = school // 4"), "pv*", "town", **options)
