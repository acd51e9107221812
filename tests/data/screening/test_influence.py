"""One rule refuses values that dominate a column, however they are spelled."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import irtsae
from irtsae import IrtsaeError, IrtsaeWarning
from irtsae.data.files.tables import read_table
from irtsae.data.screening.numbers import dominant_weights, find_codes, gaps, weight_gaps

RNG = np.random.default_rng(3)
INDEX, INCOMES = RNG.normal(0, 1, 3000).round(2), RNG.lognormal(10.5, 0.4, 50).round()


@pytest.mark.parametrize("codes", [[997, 999], [55], [-4321, 123.4, 32767], [1e30]])
@pytest.mark.parametrize("rows", [1, 60, 2000])
def test_any_spelling_is_found_in_any_number_of_rows(codes, rows):
    assert find_codes(np.r_[INDEX, codes * rows], "covariate") == codes


@pytest.mark.parametrize(
    ("values", "kind", "slips"),
    [
        (INCOMES, "covariate", [-666666666]),
        (INCOMES, "covariate", [4125075]),
        (np.r_[2005:2009].repeat(10), "covariate", [0]),
        (np.r_[np.arange(20) % 2, [999] * 30], "covariate", [999]),
        (np.r_[np.arange(20) % 2, [5555] * 30], "covariate", [5555]),
        (np.r_[np.arange(60) % 2, [-1234567] * 30], "covariate", [-1234567]),
        (np.arange(600) % 5 + 1, "covariate", [55]),
        (15.7 + 0.3 * INDEX[:500], "covariate", [0]),
        (6e4 + 1e4 * INDEX[:40], "covariate", [612340]),
        (np.r_[INCOMES[:5], 1e9, 1e9], "covariate", [1e9]),
        (INCOMES / 1000, "size", [41250]),
        (500 + 25 * INDEX[:40], "score", [5123]),
        (0.4 + 0.1 * INDEX[:40], "score", [35, 42, 47]),
    ],
)
def test_slips_are_found_in_a_small_table(values, kind, slips):
    assert find_codes(np.r_[values, slips], kind) == slips


@pytest.mark.parametrize(
    "values",
    [
        np.r_[np.zeros(5000), 1],
        np.r_[np.zeros(100), 3, 20, 250],
        np.r_[np.zeros(10), INCOMES + 2e5],
        np.r_[2005:2009, 2022].repeat(30),
        np.r_[INCOMES / 1e7, 0.9],
        np.r_[np.repeat([0, 1, 2], [20, 8, 5]), 30],  # hospitals
        np.r_[-3, 4, 12, 15, 40, 41, 58, 70, 95, 130, 210],  # net migration
        np.r_[9e6 / 9 / np.arange(1, 196), 9e6],  # Zipf's law, and a capital nine times the next
    ],
)
def test_honest_covariates_pass(values):
    assert find_codes(values, "covariate") == []


@pytest.mark.parametrize(("sigma", "most"), [(0.5, 0.003), (1, 0.005), (1.5, 0.015)])
def test_false_alarms_are_rare_in_simulated_skewed_columns(sigma, most):
    rng = np.random.default_rng(0)
    columns = (rng.lognormal(9, sigma, n).round() for n in rng.integers(10, 500, 1000))
    assert np.mean([bool(find_codes(column, "covariate")) for column in columns]) <= most


@pytest.fixture(scope="module")
def students():
    return irtsae.simulate(students=600, areas=15, items=10, random_seed=2).students


def test_declared_codes_give_the_fit_of_empty_cells(students):
    rows, codes = students.index % 25 == 0, np.resize([444, 997], len(students))
    coded = students.assign(ses=students["ses"].mask(rows, codes))
    with pytest.raises(IrtsaeError, match=r"444, 997 in column 'ses', in 24 row.*'ses=444,997'"):
        irtsae.JointModel(irtsae.Assessment(coded, "M*", "area"), student_formula="ses")
    declared = irtsae.Assessment(coded, "M*", "area", missing="ses=444,997")
    empty = irtsae.Assessment(students.assign(ses=students["ses"].mask(rows)), "M*", "area")
    with pytest.warns(IrtsaeWarning, match=r"missing indicator: ses \(24\)"):
        models = [irtsae.JointModel(data, student_formula="ses") for data in (declared, empty)]
    pd.testing.assert_frame_equal(*(m.specification.design.student_terms.values for m in models))
    insisted = irtsae.Assessment(coded, "M*", "area", real_values="444,997")
    assert irtsae.JointModel(insisted, student_formula="ses")


def test_a_logarithm_tames_a_real_giant_but_not_a_code():
    areas = pd.DataFrame({"estimate": 500 + 30 * INDEX[:51], "variance": 90})
    with pytest.raises(IrtsaeError, match="1234567 in column 'x'"):
        irtsae.fay_herriot(areas.assign(x=[*INCOMES / 10, 1234567]), formula="x")
    sizes = np.random.default_rng(0).lognormal(9, 1, 50)
    assert irtsae.fay_herriot(areas.assign(x=[*sizes, 8e6]), formula="log(x)")
    for code in (9999999, 1e30):
        with pytest.raises(IrtsaeError, match="in column 'x'"):
            irtsae.fay_herriot(areas.assign(x=[*sizes, code]), formula="log(x)")


def test_a_logarithm_has_a_short_tail_whatever_the_column_had():
    sizes, schools = np.exp(7 + 0.7 * INDEX[:40]), np.r_[np.zeros(20), 1, 1, 1, 2, 3, 4, 88]
    assert find_codes(np.r_[sizes, 1e9], "covariate", logged=True) == [1e9]
    assert find_codes(schools, "covariate", logged=True) == []


def test_a_negative_number_is_a_code_in_a_column_far_above_zero():
    assert find_codes(np.r_[INCOMES, -1, -2], "covariate") == [-2, -1]


def test_an_infinite_covariate_is_refused_as_such():
    areas = pd.DataFrame({"estimate": INDEX[:51], "variance": 1, "x": [*INCOMES, np.inf]})
    with pytest.raises(IrtsaeError, match="not a finite number"):
        irtsae.fay_herriot(areas, formula="x")


def test_a_weight_is_judged_in_its_area():
    area = np.arange(10).repeat(30)
    weights = np.random.default_rng(0).uniform(1, 3, 300) * np.where(area < 5, 1, 500)
    assert not len(dominant_weights(weights, area))
    weights[[0, 40, 41]] *= 1000  # no more than the weights of other areas
    assert dominant_weights(weights, area).tolist() == [0, 40, 41]


def test_a_tenfold_weight_is_refused_unless_a_stratum_has_it():
    area, weights = np.arange(10).repeat(30), np.random.default_rng(0).uniform(35, 45, 300)
    rows = np.arange(300)
    assert dominant_weights(np.where(rows == 7, 10, 1) * weights, area).tolist() == [7]
    assert not len(dominant_weights(np.where(rows % 15 == 7, 10, 1) * weights, area))


SCORES = re.compile(r"(?i)(true_)?mean(_score)?|yi|prom|math|grapehect|(PV|MAT_|BSMMAT)\d.*")
TABLES = [
    "chem97/students.csv.gz",
    "erce2019_math6/students.csv.gz",
    "eusilcA/population_areas.csv",
    "eusilcA/sample_areas.csv",
    "eusilcA/true_means.csv",
    "grapes/areas.csv",
    "icfes_schools_2013/schools.csv",
    "milk/areas.csv",
    "nyc_math_counts/cells.csv.gz",
    "pisa2009_12countries/students.csv.gz",
    "pisa2012_deu_math/students.csv.gz",
    "saber11_2014_1/true_means_municipality.csv",
    "saber11_schools_2011_2013/municipalities.csv",
    "saber11_schools_2011_2013/true_means.csv",
    "saber11_southwest_2005_2009/direct.csv",
    "state_panel/students.csv.gz",
    "timss2019_tur_g8/students.csv.gz",
    "timss2023_nzl_g8/bcgnzlm8.rdata",
]


@pytest.mark.parametrize("path", TABLES)
def test_real_columns_stay_well_within_reach(shared, path):
    table = read_table(shared / path)
    for name in table.frame.select_dtypes("number").filter(regex="^(?!ID)"):
        with warnings.catch_warnings(action="ignore", category=IrtsaeWarning):  # declared codes
            values = table.numbers(name, allow_missing=True)
        kinds = ["covariate", "size", *["score"] * bool(SCORES.fullmatch(name))]
        for kind in kinds:
            assert all(excess < 0.6 for _, excess in gaps(values, kind)), (name, kind)
        assert find_codes(values, "covariate") == [], name


@pytest.mark.parametrize(
    ("path", "weight", "area"),
    [
        ("erce2019_math6/students.csv.gz", "WT", "STRATA"),
        ("piaac2012_rus/adults.csv.gz", "SPFWT0", "REG_TL2"),
        ("timss2023_nzl_g8/bsgnzlm8.rdata", "TOTWGT", "IDSCHOOL"),
    ],
)
def test_real_weights_pass(shared, path, weight, area):
    frame = irtsae.read(shared / path, columns=[weight, area]).dropna()
    weights, index = frame[weight].to_numpy(float), pd.factorize(frame[area])[0]
    assert not len(dominant_weights(weights, index))
    assert weight_gaps(weights, index)[1].max() < 20


@pytest.mark.parametrize(
    "enter",
    [
        lambda table, **more: irtsae.Assessment(table, "M*", "area", weight="w", **more),
        lambda t, **more: irtsae.direct(t, "ses", "area", weight="w", variance="pooled", **more),
    ],
)
def test_a_weight_without_its_decimal_point_is_refused(students, enter):
    small = students["area"] == students["area"][0]
    weights = np.random.default_rng(0).uniform(1, 3, len(students)) * np.where(small, 1, 500)
    table = students.assign(w=[1234, *weights[1:]])
    with pytest.raises(IrtsaeError, match=f"1234 in column 'w'.*areas '{students['area'][0]}'"):
        enter(table)
    assert enter(table, real_values=1234)


def test_a_saved_fit_reads_new_data_as_it_read_its_own(students, tmp_path):
    areas = pd.DataFrame({"area": students["area"].unique(), "rent": [*INCOMES[:14], 7e7]})
    options = {"areas": areas, "missing": "ses,rent=444", "real_values": 7e7}
    data = irtsae.Assessment(students, "M*", "area", **options)
    model = irtsae.JointModel(data, student_formula="ses", area_formula="rent", item_model="rasch")
    assert irtsae.two_stage(model)
    irtsae.sample(model, cores=1, random_seed=1, progressbar=False).save(tmp_path / "fit.nc")
    fit, new = irtsae.load(tmp_path / "fit.nc"), students[:2]
    with pytest.warns(IrtsaeWarning, match=r"taken at their mean: ses \(1\)"):
        coded, empty = (fit.score(new.assign(ses=[cell, 0.5])) for cell in (444, np.nan))
    pd.testing.assert_frame_equal(coded, empty)
    with pytest.raises(IrtsaeError, match="555 in column 'ses'"):
        fit.score(new.assign(ses=[555, 0.5]))
    with pytest.raises(IrtsaeError, match=r"'rent' .* is missing for 'New'"):
        fit.predict(pd.DataFrame({"area": ["New"], "rent": [444]}))
    far = pd.DataFrame({"area": ["New"], "rent": [-6666666666]})
    with pytest.raises(IrtsaeError, match="-6666666666 in column 'rent'"):
        fit.predict(far)
    assert len(fit.predict(far, real_values="rent")) == 1
    assert irtsae.JointModel(fit.model.data, area_formula="rent")
