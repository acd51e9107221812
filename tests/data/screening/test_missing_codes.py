import numpy as np
import pandas as pd
import pytest

import irtsae
from irtsae import IrtsaeError
from irtsae.data.screening.numbers import find_codes

RNG = np.random.default_rng(0)
SCORES, WEIGHTS = RNG.normal(500, 90, 2000), RNG.uniform(20, 200, 400)
SIZES = np.exp(RNG.normal(6, 1.2, 60)).round()


@pytest.mark.parametrize(
    ("values", "kind", "codes"),
    [
        *[(SCORES, "score", [c]) for c in (9997, 999999, 999, -99, 99.99, 999.9, 99, -9, -1, 8888)],
        (SCORES[:30], "score", [0]),
        (SCORES[:6], "score", [9999]),
        (SCORES, "score", [-99, 9997, 9999]),
        (SCORES / 100 - 5, "score", [99]),
        (SCORES[:40] / 20 + 25, "score", [99]),
        (WEIGHTS, "size", [999]),
        (WEIGHTS / 100, "size", [99.99]),
        (np.full(50, 12.0), "size", [9999]),
        (SIZES, "size", [999999]),
        (np.arange(40) % 2, "covariate", [9]),
        (np.arange(1, 6).repeat(20), "covariate", [8, 9]),
        (np.arange(16, 100), "covariate", [-9, 9999]),
    ],
)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_codes_are_found(values, kind, codes, dtype):
    column = np.r_[values, codes * 5, np.nan].astype(dtype).astype(float)
    assert find_codes(column, kind) == np.array(codes, dtype).tolist()


@pytest.mark.parametrize(
    ("values", "kind", "real"),
    [
        (WEIGHTS, "size", 99),
        (WEIGHTS / 3, "size", 99),
        (np.full(50, 5.0), "size", 99),
        (SIZES, "size", 9999),
        (np.ones(9), "size", 1e9),
        (SCORES.clip(0, 700) / 7, "score", 99),
        (SCORES / 1000, "score", 0),
        (np.arange(40) % 2, "covariate", -1),
        (np.array([3, 5]).repeat(5), "covariate", 9),
    ],
)
def test_real_values_pass(values, kind, real):
    assert find_codes(np.r_[values, [real] * 5], kind) == []


def test_no_false_alarm_on_simulated_whole_numbers():
    rng = np.random.default_rng(1)
    for n in rng.integers(4, 300, 500):
        assert find_codes(rng.lognormal(rng.uniform(2, 7), 1.5, n).round() + 1, "size") == []
        assert find_codes(rng.normal(rng.choice([50, 500, 700]), 15, n).round(), "score") == []


@pytest.fixture
def students():
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(20), 10)
    table = pd.DataFrame({"area": area, "w": WEIGHTS[:200], "x": rng.normal(size=200)})
    table = table.assign(y=SCORES[:200], N=(1000 + 20 * area) * 1.0)
    return table.assign(r1=table.w * (0.5 + area % 2), r2=table.w * (1.5 - area % 2))


@pytest.mark.parametrize(
    ("column", "options"),
    [
        ("y", {}),
        ("w", {"weight": "w"}),
        ("N", {"fpc": "N"}),
        ("N", {"weight": "w", "estimator": "horvitz-thompson", "population_size": "N"}),
        ("r1", {"weight": "w", "replicate_weights": "r*", "fay": 0.5}),
    ],
)
def test_direct_refuses_a_code_in_every_role(students, column, options):
    students.loc[:9, column] = 99999
    with pytest.raises(IrtsaeError, match=f"99999 in column '{column}', in 10 row.*real_values"):
        irtsae.direct(students, "y", "area", **options)


@pytest.mark.parametrize("real", [9997, "9997", "9997.0,-99", [9997, "Total"]])
def test_a_real_value_can_be_vouched_for(students, real):
    students.loc[0, "y"] = 9997
    result = irtsae.direct(students, "y", real_values=real)
    assert result.table["estimate"][0] == pytest.approx(students["y"].mean())


@pytest.mark.parametrize("column", ["estimate", "variance", "se", "offset", "N", "n"])
def test_fay_herriot_refuses_a_code_in_every_role(column):
    areas = pd.DataFrame(
        {"estimate": SCORES[:30], "variance": WEIGHTS[:30], "se": WEIGHTS[:30] / 9}
    )
    areas = areas.assign(offset=SCORES[30:60] / 50, N=WEIGHTS[:30].round(), n=10)
    areas.loc[3, column] = 9999
    options = {"offset": "offset", "population_size": "N", "se": "se" if column == "se" else None}
    with pytest.raises(IrtsaeError, match=f"9999 in column '{column}'"):
        irtsae.fay_herriot(areas, **options)


def test_a_coded_population_mean_is_refused(students):
    means = pd.DataFrame({"area": range(20), "x": np.r_[np.linspace(-0.2, 0.2, 19), -99]})
    with pytest.raises(IrtsaeError, match="-99 as a population mean in column 'x'"):
        irtsae.direct(students, "y", "area", estimator="greg", formula="x", areas=means)
    scored = students.assign(
        Q1=students.index % 2, Q2=students.index // 2 % 2, Q3=students.index // 4 % 2
    )
    data = irtsae.Assessment(scored, "Q*", "area", areas=means)
    with pytest.raises(IrtsaeError, match="-99 as a population mean in column 'x'"):
        irtsae.JointModel(data, student_formula="x", population_means=True)


def test_a_coded_covariate_is_refused_unless_vouched_for():
    areas = pd.DataFrame({"estimate": SCORES[:30], "variance": 90, "x": np.r_[WEIGHTS[:29], -99]})
    with pytest.raises(IrtsaeError, match="has -99 in column 'x'"):
        irtsae.fay_herriot(areas, formula="x")
    slope = np.polyfit(areas["x"], areas["estimate"], 1)[0]  # as the variances are equal
    for real in (-99, "x"):
        fit = irtsae.fay_herriot(areas, formula="x", real_values=real)
        assert fit.coefficients["estimate"][1] == pytest.approx(slope)


@pytest.mark.parametrize(
    "codes", [[9994], [9994, 9997], [-32768], [32767], [10000], [0], [-2], [-1000]]
)
def test_a_whole_number_that_recurs_far_outside_the_scores_is_a_code(codes):
    assert find_codes(np.r_[SCORES, codes * 5], "score") == codes
    with pytest.raises(IrtsaeError, match=f"in column 'y', in {5 * len(codes)} row"):
        irtsae.direct(pd.DataFrame({"y": np.r_[SCORES, codes * 5]}), "y")


def test_a_short_code_is_found_on_a_logit_scale():
    assert find_codes(np.r_[RNG.normal(0, 1.3, 3000), [9] * 5], "score") == [9]


def test_floors_ceilings_and_long_tails_are_no_codes():
    rng = np.random.default_rng(2)
    assert find_codes(rng.normal(500, 90, 50_000).clip(200, 800), "score") == []
    assert find_codes(rng.normal(0, 1, 50_000).clip(-4, 4), "score") == []
    assert find_codes(rng.normal(25, 10, 5000).clip(0), "score") == []
    assert find_codes(rng.lognormal(10, 0.7, 2000).round().repeat(3), "score") == []


def test_a_group_of_large_sizes_is_no_slip_but_one_is():
    villages = np.arange(7.0, 37.0)
    assert find_codes(np.r_[villages, 11000 + 1000 * np.arange(6)], "size") == []
    assert find_codes(np.r_[villages, 11000], "size") == [11000]
