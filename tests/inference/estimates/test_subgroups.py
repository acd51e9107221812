"""Subgroups' means, gaps and shares against a simulated population's."""

import numpy as np
import pandas as pd
import pytest

import irtsae
from benchmarks.evidence.common import answers
from irtsae.data.simulated import simulate_items
from tests.helpers import any_fit, any_pareto_k, assert_same_posterior, z_limit

AREAS, SIZE, SAMPLE = 20, 400, 40
KINDS = ["private", "public", "rural"]


@pytest.fixture(scope="module")
def everyone():
    """Gaps by sex vary between areas. Kinds of school differ in their students' `ses` too."""
    rng, area = np.random.default_rng(1), np.arange(AREAS).repeat(SIZE)
    female, kind = rng.integers(2, size=len(area)), rng.choice(3, len(area), p=[0.2, 0.6, 0.2])
    kind[(area == 1) & (kind == 2)] = 1
    ses = rng.normal(0.8 - 0.8 * kind)
    mean = rng.normal(500, 35, AREAS)[area] + rng.normal(-20, 25, AREAS)[area] * (female - 0.5)
    score = rng.normal(mean + 25 * ses - 15 * (kind - 1), 70)
    columns = {"area": area, "female": female, "kind": np.take(KINDS, kind), "ses": ses}
    return pd.DataFrame(columns).assign(score=score)


@pytest.fixture(scope="module")
def test():
    return simulate_items(25, "2pl", 0, np.random.default_rng(2))


@pytest.fixture(scope="module")
def students(everyone, test):
    """Area 0 has no private student in its sample, and the last area has no sample."""
    rng = np.random.default_rng(3)
    chosen = everyone.query(f"area < {AREAS - 1} and (area > 0 or kind != 'private')")
    chosen = chosen.groupby("area").sample(SAMPLE, random_state=rng).reset_index(drop=True)
    return chosen.join(answers(chosen["score"].to_numpy(), test, rng))


@pytest.fixture(scope="module")
def counts(everyone):
    return everyone.groupby(["area", "female", "kind"]).size().reset_index(name="size")


def model_of(students, test, sized=False, **options):
    areas = pd.DataFrame({"area": range(AREAS), "size": SIZE})
    data = irtsae.Assessment(
        students, "M*", "area", areas=areas, population_size="size" if sized else None
    )
    return irtsae.JointModel(data, item_table=test, student_formula="ses", **options)


@pytest.fixture(scope="module", params=["sample", "counts"])
def fit(request, students, test, counts):
    known = {"sized": True, "subgroup_sizes": counts} if request.param == "counts" else {}
    model = model_of(students, test, subgroups="female,kind", **known)
    return any_fit(model, chains=1, tune=100, draws=300)


def true_means(everyone, table, column="subgroup"):
    cells = everyone.melt(["area", "score"], ["female", "kind"], value_name=column)
    means = cells.astype({"area": str, column: str}).groupby(["area", "variable", column])["score"]
    return table.join(means.mean(), on=["area", "variable", column])["score"]


def assert_holds(table, truth):
    errors = ((table["estimate"] - truth) / table["se"]).dropna()
    assert len(errors) > 0.95 * len(table) and errors.abs().max() < z_limit(len(errors))
    assert 0.5 < (errors**2).mean() < 1.6


def test_the_tables_have_their_columns_and_every_row(fit, students):
    means, gaps = fit.subgroups(max_se=99), fit.gaps()
    results = ["estimate", "mse", "lower", "upper"]
    assert list(means)[:8] == ["area", "variable", "subgroup", "n", *results]
    assert list(gaps)[:8] == ["area", "variable", "subgroup", "reference", *results]
    assert (len(means), len(gaps)) == (5 * AREAS, 3 * AREAS)
    assert set(gaps["reference"]) == {"0", "private"}
    assert (means.groupby("variable")["n"].sum() == len(students)).all()


def test_means_and_gaps_hold_the_truth(fit, everyone):
    means, gaps = fit.subgroups(max_se=99), fit.gaps()
    assert_holds(means, true_means(everyone, means))
    assert_holds(gaps, true_means(everyone, gaps) - true_means(everyone, gaps, "reference"))


def test_gaps_are_shrunk_but_not_adjusted_for_covariates(fit, everyone):
    gaps = fit.gaps()
    truth = true_means(everyone, gaps) - true_means(everyone, gaps, "reference")
    rural, girls = gaps["subgroup"] == "rural", gaps["variable"] == "female"
    assert gaps["estimate"][rural].mean() == pytest.approx(-70, abs=3.3 * 10)  # adjusted: −30
    assert 0 < gaps["estimate"][girls].std() < truth[girls].std()
    assert gaps["estimate"][girls].corr(truth[girls]) > 0.3


def test_subgroups_average_to_their_area(fit, counts):
    means = fit.subgroups(max_se=99)
    sums = (means["share"] * means["estimate"]).groupby([means["area_id"], means["variable"]]).sum()
    assert sums.to_numpy() == pytest.approx(fit.areas(max_se=99)["estimate"].repeat(2).to_numpy())
    if fit.model.data.population_sizes is not None:
        girls = counts.query("female == 1").groupby("area")["size"].sum() / SIZE
        assert means.query("subgroup == '1'")["share"].to_numpy() == pytest.approx(girls)


def test_a_subgroup_with_no_sample_is_estimated_unless_it_has_no_students(fit):
    means = fit.subgroups(max_se=99).set_index(["area", "subgroup"])
    unsampled = means.loc["0", "private"]
    assert unsampled["n"] == 0 and unsampled["se"] > means.loc[("0", "public"), "se"]
    assert means.loc[str(AREAS - 1), "estimate"].notna().all()
    counted = fit.model.data.population_sizes is not None
    assert np.isnan(means.loc[("1", "rural"), "estimate"]) == counted


def test_subgroups_shares_hold_the_truth(fit, everyone):
    levels = fit.levels([500], subgroups=True).query("level == 0").reset_index(drop=True)
    assert_holds(levels, true_means(everyone.assign(score=everyone["score"] < 500), levels))


def test_a_saved_fit_gives_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = irtsae.load(tmp_path / "fit.nc")
    for read in (lambda f: f.subgroups(max_se=99), lambda f: f.gaps(), lambda f: f.coefficients()):
        pd.testing.assert_frame_equal(read(loaded), read(fit))


def test_new_students_are_scored_with_their_subgroups(fit, everyone):
    """With no answers a score is the prior's, so it must predict the population."""
    new = everyone.sample(600, random_state=1).assign(M01=np.nan, M02=np.nan)
    new.loc[new.index[:2], ["M01", "M02"]] = 1
    scores = fit.score(new.drop(columns="score"))
    errors = (scores["estimate"].to_numpy() - new["score"].to_numpy()) / scores["se"].to_numpy()
    assert (errors**2).mean() == pytest.approx(1, abs=0.25)
    swapped = fit.score(new.drop(columns="score").assign(female=1 - new["female"]))
    moves = (swapped["estimate"] - scores["estimate"]) * (1 - 2 * new["female"].to_numpy())
    gaps = fit.gaps().query("variable == 'female'").set_index("area")["estimate"]
    assert moves.groupby(scores["area"]).mean().corr(gaps) > 0.8


@any_pareto_k
def test_the_comparison_and_the_checks_run_on_it(fit):
    table = irtsae.compare_with_eblup(fit).table.query("n > 0")
    assert (table["estimate"] - table["eblup"]).abs().max() < np.sqrt(table["mse"].mean())
    assert irtsae.checks.loo(fit).elpd < 0


@pytest.mark.slow
def test_sampled_abilities_give_the_same_posterior(students, test):
    fits = [
        any_fit(model_of(students, test, subgroups="female", abilities=form), chains=2, draws=600)
        for form in ("integrated", "sampled")
    ]
    names = ["area_mean", "subgroup_deviation", "area_spread", "shape"]
    assert_same_posterior(*(fit.idata for fit in fits), names)


def test_a_fit_without_subgroups_says_how_to_get_them(small_fit):
    for read in (small_fit.subgroups, small_fit.gaps, lambda: small_fit.spreads(subgroups=True)):
        with pytest.raises(irtsae.IrtsaeError, match="subgroups='female'"):
            read()


def test_a_column_that_is_constant_in_areas_is_refused(students, test):
    with pytest.raises(irtsae.IrtsaeError, match=r"'north'.*constant within every area.*aggregate"):
        model_of(students.assign(north=students["area"] % 2), test, subgroups="north")


def test_a_small_subgroups_effect_may_stray_further(students, test, counts):
    counts = counts.groupby(["area", "kind"], as_index=False)["size"].sum()
    graph = model_of(students, test, subgroups="kind", subgroup_sizes=counts).pymc_model
    sds = graph["subgroup_effect"].owner.inputs[-1]
    found = sds.eval({graph["subgroup_sd"]: [0.5]}, mode="FAST_COMPILE")
    shares = counts.pivot_table("size", "area", "kind", "sum", fill_value=0)[:-1] / SIZE
    assert shares.loc[1, "rural"] == 0
    np.testing.assert_allclose(found, 0.5 / np.sqrt((3 * shares).clip(lower=0.1)))


def test_margins_give_the_shares_of_a_cross_tabulation(students, test, counts):
    margins = [
        counts.groupby(["area", name], as_index=False)["size"].sum() for name in ("female", "kind")
    ]
    first, second = (
        model_of(students, test, subgroups="female,kind", subgroup_sizes=sizes).specification.design
        for sizes in (counts, pd.concat(margins))
    )
    for one, other in zip(first.subgroups, second.subgroups, strict=True):
        assert one.known_shares == pytest.approx(other.known_shares)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.drop(columns=["female", "kind"]), "none of the columns 'female'"),
        (lambda t: pd.concat([t, t[:1]]), "repeats the same"),
        (lambda t: t.rename(columns={"size": "a"}).assign(b=1), "one column of counts"),
        (lambda t: t.assign(size=t["size"] / SIZE), "fewer students than were sampled"),
        (lambda t: t.query("area != 3"), "3, female = 0"),
        (lambda t: t.replace({"rural": "Rual"}), "Rual"),
        (lambda t: t.assign(size=-t["size"]), "Column 'size'"),
    ],
)
def test_bad_counts_are_named(students, test, counts, spoil, message):
    with pytest.raises(irtsae.IrtsaeError, match=message):
        model_of(students, test, subgroups="female,kind", subgroup_sizes=spoil(counts))


def test_counts_that_miss_the_population_size_are_used_aloud(students, test, counts):
    doubled = counts.assign(size=2 * counts["size"])
    with pytest.warns(irtsae.IrtsaeWarning, match="do not add up to population_size"):
        model_of(students, test, sized=True, subgroups="female,kind", subgroup_sizes=doubled)
