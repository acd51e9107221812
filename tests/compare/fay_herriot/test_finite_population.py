import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import irtsae
from irtsae.cli import app
from irtsae.compare.fay_herriot.eblup import METHODS
from irtsae.errors import IrtsaeError

SIZES = np.tile([2, 5, 12, 40], 30)
SAMPLED = np.tile([1, 2, 9, 4, 0, 0, 3, 20, 2, 5, 0, 10], 10)
FINITE = {"formula": "x", "population_size": "N"}


def populations(rng):
    """Simulated small populations: the sample means and each population's actual mean."""
    x = rng.normal(size=len(SIZES))
    levels = rng.normal(500 + 20 * x, 40)
    scores = [rng.normal(level, 80, size) for level, size in zip(levels, SIZES, strict=True)]
    means = [own[:n].mean() if n else np.nan for own, n in zip(scores, SAMPLED, strict=True)]
    variance = 80**2 / np.where(SAMPLED > 0, SAMPLED, np.nan)
    table = pd.DataFrame({"estimate": means, "variance": variance, "n": SAMPLED, "N": SIZES})
    return table.assign(x=x, truth=[own.mean() for own in scores])


@pytest.fixture
def areas():
    return populations(np.random.default_rng(1))


@pytest.fixture
def students():
    rng = np.random.default_rng(2)
    area = np.repeat(np.arange(30), 6)
    ability = rng.normal(rng.normal(500, 60, 30)[area], 80)
    return pd.DataFrame({"area": area} | {f"pv{k}": rng.normal(ability, 30) for k in range(5)})


def towns(size):
    return pd.DataFrame({"area": range(30), "N": size})


@pytest.mark.parametrize("method", [*METHODS, "bayes"])
@pytest.mark.slow
def test_intervals_cover_the_populations_means(method):
    rng, rows = np.random.default_rng(3), []
    groups = [SAMPLED == 0, (SAMPLED > 0) & (SAMPLED < SIZES)]
    for _ in range(100):
        areas = populations(rng)
        table = irtsae.fay_herriot(areas, method=method, **FINITE).table
        inside = areas["truth"].between(table["lower"], table["upper"])
        excess = (table["eblup"] - areas["truth"]) ** 2 - table["mse"]
        rows.append([each[group].mean() for each in (inside - 0.95, excess) for group in groups])
    z = np.mean(rows, axis=0) / (np.std(rows, axis=0, ddof=1) / np.sqrt(len(rows)))
    assert np.abs(z).max() < 3.5


@pytest.mark.parametrize("method", [*METHODS, "bayes"])
def test_a_census_is_exact_and_the_columns_agree(areas, method):
    model = irtsae.fay_herriot(areas, formula="x", method=method)
    fit = irtsae.fay_herriot(areas, method=method, **FINITE)
    table, census, left = fit.table, SAMPLED == SIZES, 1 - SAMPLED / SIZES
    for name in ("eblup", "lower", "upper"):
        np.testing.assert_allclose(table[name][census], areas["truth"][census])
    assert (table["mse"][census] == 0).all()
    mixed = (1 - table["shrinkage"]) * table["direct"].fillna(0)
    if method != "bayes":  # there, the weight and the synthetic estimate vary together
        np.testing.assert_allclose(table["eblup"], mixed + table["shrinkage"] * table["synthetic"])
    if method in ("reml", "bayes"):
        parts = table["g1"] + table["g2"] + (2 if method == "reml" else 1) * table["g3"]
        np.testing.assert_allclose(table["mse"], parts)
    np.testing.assert_allclose(table["mse"], left**2 * model.table["mse"] + left * 80**2 / SIZES)
    np.testing.assert_allclose(table["variance"], left * areas["variance"])
    np.testing.assert_allclose(table["cv"], np.sqrt(table["mse"]) / table["eblup"])
    np.testing.assert_allclose(table["variance_reduction"], 1 - table["mse"] / table["variance"])
    pd.testing.assert_frame_equal(fit.diagnostics(), model.diagnostics())
    assert "finite population" in str(fit)


@pytest.mark.parametrize("options", [{"method": "bayes"}, {"bootstrap": 5, "random_seed": 1}])
def test_huge_populations_give_the_model_means(areas, options):
    model = irtsae.fay_herriot(areas, formula="x", **options).table
    table = irtsae.fay_herriot(areas.assign(N=1e12), **FINITE, **options).table
    pd.testing.assert_frame_equal(table.drop(columns="finite_variance"), model, rtol=1e-8)


def test_the_bootstrap_has_the_same_target(areas):
    table = irtsae.fay_herriot(areas, bootstrap=200, random_seed=1, **FINITE).table
    np.testing.assert_allclose(table["bootstrap_mse"], table["mse"], rtol=0.1)


def test_a_census_keeps_its_measurement_error(students):
    means = irtsae.direct(students, "pv*", "area", areas=towns(6), variance="pooled")
    table = irtsae.fay_herriot(means, population_size="N").table
    np.testing.assert_allclose(table["variance"], 1.2 * means.table["between"])
    assert table["mse"].between(0.8 * table["variance"], table["variance"]).all()


def test_the_command_corrects_once_and_never_twice(students, tmp_path):
    path, out, keywords = tmp_path / "direct.csv", tmp_path / "out.csv", {"areas": towns(10)}
    corrected = irtsae.direct(students, "pv*", "area", fpc="N", **keywords).table
    corrected.to_csv(path, index=False)
    with pytest.raises(IrtsaeError, match=r"direct\.csv.*twice.*without fpc"):
        irtsae.fay_herriot(path, population_size="N")
    plain = irtsae.direct(students, "pv*", "area", **keywords).table
    plain.rename(columns={"n": "tested"}).to_csv(path, index=False)
    flags = ["--population-size", "N", "--sample-size", "tested", "--out", str(out)]
    assert CliRunner().invoke(app, ["fay-herriot", str(path), *flags]).exit_code == 0
    np.testing.assert_allclose(pd.read_csv(out)["variance"], corrected["variance"])


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("N", np.nan, "'N'.*empty or below 1 for areas '?3"),
        ("N", 0, "'N'.*empty or below 1 for areas '?3"),
        ("N", 8, "'N'.*below the sample size 'n' in areas '?3"),
        ("n", np.nan, "'n'.*empty or below 1 for areas '?3"),
        ("n", 0, "'n'.*empty or below 1 for areas '?3"),
    ],
)
def test_bad_sizes_are_named(areas, column, value, message):
    areas[column] = areas[column].mask(areas.index == 2, value)
    with pytest.raises(IrtsaeError, match=message):
        irtsae.fay_herriot(areas, **FINITE)


def test_both_sizes_are_needed(areas):
    with pytest.raises(IrtsaeError, match=r"no column 'n'.*sample_size"):
        irtsae.fay_herriot(areas.drop(columns="n"), **FINITE)
    with pytest.raises(IrtsaeError, match="only used with population_size"):
        irtsae.fay_herriot(areas, sample_size="n")
    with pytest.raises(IrtsaeError, match="both lead to column 'n'"):
        irtsae.fay_herriot(areas.drop(columns="N"), **FINITE)
