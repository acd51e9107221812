"""Assessments with times."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import irtsae
from benchmarks.lattice import lattice
from irtsae import IrtsaeError, IrtsaeWarning
from irtsae.inference.estimates.population.cells import area_weights


@pytest.fixture
def found():
    return lattice(np.random.default_rng(0), side=4, years=3, items=10)


def by_year(found):
    table = found.towns.merge(pd.DataFrame({"year": [2010, 2011, 2012]}), "cross")
    return table.assign(size=100 + table.index)


def test_every_area_is_there_at_every_time(found):
    students = found.students.query("not (town == @found.students.town[0] and year == 2011)")
    data = found._replace(students=students).assessment(cluster="school")
    assert data.area_labels[:4] == ["0 in 2010", "0 in 2011", "0 in 2012", "1 in 2010"]
    assert_array_equal(data.area_index, 3 * students["town"] + students["year"] - 2010)
    assert_array_equal(data.areas.frame["spending"], found.towns["spending"].repeat(3))
    assert len(data.cluster_labels) == 2 * (3 * 12 - 1)
    again = irtsae.Assessment.from_datatree(data.to_datatree())
    assert (again.time, again.times, again.site_labels) == ("year", data.times, data.site_labels)


def test_an_absent_row_takes_only_what_does_not_change(found):
    table = by_year(found)
    row = 3 * found.students["town"][0] + 1  # which has students, and so exists
    frame = found.assessment(areas=table.drop(row).sample(frac=1, random_state=0)).areas.frame
    assert_array_equal(frame["spending"], table["spending"])
    assert_array_equal(frame["size"], table["size"].mask(table.index == row))


def test_a_students_column_that_lasts_fills_the_times_with_no_sample(found):
    students = found.students.assign(state=found.students["town"] // 8).drop(range(10, 20))
    data = irtsae.Assessment(students, "M*", "town", time="year")
    assert data.area_sizes[1] == 0 and data.area_table(["state"]).frame["state"].notna().all()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda t: pd.concat([t, t[4:5]]), "repeats '1 in 2011'"),
        (lambda t: t.replace({"year": {2012: 12}}), "1 time label in the students is not in"),
    ],
)
def test_a_bad_areas_table_is_named(found, change, words):
    with pytest.raises(IrtsaeError, match=words):
        found.assessment(areas=change(by_year(found)))


def test_an_id_may_recur_at_another_time(found):
    students = found.students.assign(id=found.students.groupby("year").cumcount())
    assert irtsae.Assessment(students, "M*", time="year", student_id="id").student_id == "year,id"


def test_times_that_share_no_item_are_refused_unless_the_items_are_fixed(found):
    last, items = found.students["year"] == 2012, found.items["item"]
    found.students[items] = found.students[items].mask(
        np.equal.outer(last.to_numpy(), np.arange(10) < 5)
    )
    with pytest.raises(IrtsaeError, match="share no items"):
        irtsae.JointModel(found.assessment())
    assert irtsae.JointModel(found.assessment(), item_table=found.items).specification.layers.time


def test_omitted_answers_left_empty_in_one_year_are_noticed(shared):
    students = pd.read_csv(shared / "pisa_deu_2003_2009_2012" / "students.csv.gz")
    irtsae.Assessment(students, "PM*", time="year")  # booklets alone give no warning
    items = students.filter(regex="^PM")
    # A quarter of the wrong answers of 2003 become omitted ones.
    omitted = (items == 0) & (np.random.default_rng(0).random(items.shape) < 0.25)
    students[items.columns] = items.mask(
        omitted.to_numpy() & (students[["year"]] == 2003).to_numpy()
    )
    with pytest.raises(IrtsaeError, match="students of 2003 have empty cells that no booklet"):
        irtsae.Assessment(students, "PM*", time="year")


@pytest.mark.parametrize("items", [["M01"], ["M01", "M02", "M03"]])
def test_omitted_answers_are_noticed_when_a_few_items_draw_them_all(items):
    rng = np.random.default_rng(0)
    found = lattice(rng, side=10, years=2, items=10)
    students = found.students
    omitted = (rng.random((len(students), len(items))) < 0.25) & (students[["year"]] == 2011).values
    students[items] = students[items].mask(omitted)
    with pytest.raises(IrtsaeError, match="students of 2011 have empty cells that no booklet"):
        found.assessment()
    found.assessment(real_values="empty")
    students[items] = students[items].fillna(0)
    found.assessment()


@pytest.fixture
def rotating():
    """Each town is sampled in one year only."""
    found = lattice(np.random.default_rng(0), side=6, years=2, items=10)
    students = found.students.query("town % 2 == year % 2")
    towns = found.towns.merge(pd.DataFrame({"year": [2010, 2011]}), "cross")
    return found._replace(students=students.assign(reform=students["year"] - 2010), towns=towns)


def test_a_column_that_follows_the_time_belongs_to_it_where_areas_do_not_recur(rotating):
    table = rotating.assessment().area_table(["reform"])
    assert_array_equal(table.frame["reform"], [0, 1] * 36)


def test_an_area_covariate_that_passes_for_the_time_in_the_sample_is_refused(rotating):
    data = rotating.assessment(areas=rotating.towns.assign(odd=rotating.towns["town"] % 2))
    with pytest.raises(IrtsaeError, match="cannot be told from the change over time"):
        irtsae.JointModel(data, area_formula="odd", item_table=rotating.items)


def test_an_areas_table_that_lacks_a_time_is_refused(found):
    with pytest.raises(IrtsaeError, match="no row for the times '2011', '2012'"):
        found.assessment(areas=found.towns.assign(year=2010))


@pytest.mark.parametrize("cluster", [None, "school"])
def test_population_means_that_miss_the_populations_change_are_noticed(cluster):
    found = lattice(np.random.default_rng(0), side=8, years=3, items=10)
    found.students["ses"] += 0.5 * (found.students["year"] == 2012)
    options = {"student_formula": "ses", "population_means": True, "item_table": found.items}
    with pytest.raises(IrtsaeError, match=r"mean of 'ses' is .* and \+0\.[45]\d* in 2012"):
        irtsae.JointModel(found.assessment(cluster=cluster), **options)
    table = by_year(found)
    table["ses"] += 0.5 * (table["year"] == 2012)
    irtsae.JointModel(found.assessment(areas=table, cluster=cluster), **options)


def test_a_fault_in_the_areas_table_is_placed_by_area_and_time(found):
    towns = found.towns.assign(region=found.towns["region"].mask(found.towns["town"] == 3))
    with pytest.raises(IrtsaeError, match="missing in the rows of '3 in 2010', '3 in 2011'"):
        irtsae.JointModel(found.assessment(areas=towns), regions="region")


def test_an_area_with_nobody_at_one_time_is_told_what_to_do(found):
    absent = min(set(found.towns["town"]) - set(found.students["town"]))
    table = by_year(found)
    table["size"] = table["size"].mask(table.index == 3 * absent)
    with pytest.raises(IrtsaeError, match=rf"'{absent} in 2010 \(missing\)'.*give 0"):
        found.assessment(areas=table, population_size="size")
    data = found.assessment(areas=table.fillna(0), population_size="size")
    assert_array_equal(data.exists, table.index != 3 * absent)
    table.loc[3 * found.students["town"][0], "size"] = 0
    with pytest.raises(IrtsaeError, match=r"in 2010 \(0 < 10\)"):
        found.assessment(areas=table.fillna(0), population_size="size")


@pytest.fixture
def redrawn():
    """Town 0 has no students after 2010, town 1 none before 2011, and town 2 none in 2011."""
    found = lattice(np.random.default_rng(0), side=3, years=3, items=10, sampled=1)
    untested = (3 * found.students["town"] + found.students["year"] - 2010).isin([1, 2, 3, 7])
    return found._replace(students=found.students[~untested])


def test_an_area_exists_where_a_table_with_times_has_its_row(redrawn):
    table = by_year(redrawn).drop([2, 3])
    with pytest.warns(IrtsaeWarning, match="'0 in 2012', '1 in 2010' are taken not to exist"):
        data = redrawn.assessment(areas=table, population_size="size")
    assert_array_equal(area_weights(data), table["size"].reindex(range(27), fill_value=0))


def test_an_area_keeps_its_weight_at_a_time_with_no_sample(redrawn):
    students = redrawn.students.eval("w = (1 + town) * (year - 2009)")
    data = redrawn._replace(students=students).assessment(areas=by_year(redrawn), weight="w")
    assert_allclose(area_weights(data), 10 * np.outer(range(1, 10), range(1, 4)).ravel())


def test_an_ordered_category_gives_the_order_of_times_and_a_saved_assessment_keeps_it(found):
    names = ["baseline", "midline", "skipped", "endline"]
    waves = pd.Categorical.from_codes(
        found.students["year"].map({2010: 0, 2011: 1, 2012: 3}), names
    )
    with pytest.raises(IrtsaeError, match="order or spacing is in doubt"):
        irtsae.Assessment(found.students.assign(year=waves), "M*", time="year")
    for column, times in ((waves.as_ordered(), None), (waves, names)):
        data = irtsae.Assessment(found.students.assign(year=column), "M*", time="year", times=times)
        saved = irtsae.Assessment.from_datatree(data.to_datatree()).times
        assert saved.labels == ["baseline", "midline", "endline"]
        assert_array_equal(saved.lags[0], [0, 1, 3])
