"""Which of a fit's rows are suppressed, and that nothing handed on gives them away."""

import re
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import irtsae
from irtsae.cli.results import write_results
from irtsae.inference.estimates.withholding import direct_weights
from tests.helpers import any_fit

# A01 is one child, tested. A02 is one child of 300, and nobody answered in A03.
SIZES = {"A01": 1, "A02": 1, "A03": 9, "A04": 8, "A05": 12}


@pytest.fixture(scope="module")
def truth():
    return irtsae.simulate(students=480, areas=16, items=12, item_model="2pl", random_seed=1)


@pytest.fixture(scope="module")
def students(truth):
    table = truth.students
    table = table[table.groupby("area").cumcount() < table["area"].map(SIZES).fillna(99)].copy()
    place, number = table.groupby("area").cumcount(), table["area"].str[1:].astype(int)
    table.loc[table["area"] == "A03", truth.items["item"]] = np.nan
    table["female"] = np.where(table["area"] == "A06", place == 0, place % 2).astype(int)
    # In A07 the pupils with a grant are the girls and one boy.
    table["grant"] = np.where(number == 7, (place % 2 == 1) | (place == 0), place % 4 < 2) * 1
    table["track"] = np.where(
        (number == 8) & (place == 0), "special", np.array(["a", "b"])[place // 3 % 2]
    )
    return table.assign(
        student=[f"pupil-{k}" for k in range(len(table))], birthday="2012-03-04",
        region=np.where(number == 1, "island", "r" + (number % 5).astype(str)),
        district=np.where(number <= 2, "capital", "rest"), N=np.where(number == 1, 1, 300),
    )  # fmt: skip


@pytest.fixture(scope="module")
def fit(truth, students):
    data = irtsae.Assessment(students, "M*", "area", student_id="student", population_size="N")
    model = irtsae.JointModel(
        data, item_table=truth.items, student_formula="ses + track", subgroups="female,grant",
        regions="region",
    )  # fmt: skip
    return any_fit(model, chains=2, draws=150, tune=100)


@pytest.fixture(scope="module")
def folder(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("results")
    command = f"irtsae fit '{path}/My Data/s.csv' --scheduler=tls://hpc.example:8786 --key ABCD"
    with (
        pytest.MonkeyPatch.context() as patch
    ):  # whether the rest are imprecise is beside the point
        patch.setattr(fit.model, "warnings", (f"1 student of {path}/s.csv is odd.",))
        chosen = {"command": command, "cuts": [450, 550], "max_se": 1000}
        write_results(fit, path, chosen | {"differences_by": "district"})
    return path


def suppressed(table, *keys):
    return set(table.loc[table["suppressed"], list(keys)].itertuples(index=False, name=None))


def test_only_an_area_that_rests_on_its_own_few_students_is_withheld_with_a_complement(fit):
    areas = fit.areas(max_se=1000)
    assert suppressed(areas, "area") == {("A01",), ("A04",)}
    assert areas["estimate"].notna().all() and areas["n"][:3].tolist() == [1, 1, 0]
    assert suppressed(fit.regions(), "region") == {("island",), ("r4",)}
    for table in (fit.ranks(), fit.exceedance(500), fit.spreads(), fit.levels([500])):
        assert suppressed(table, "area") == {("A01",), ("A04",)}
    assert fit.differences(area="A01")["suppressed"].all()
    assert not fit.areas(max_se=1000, min_cell=1)["suppressed"].any()


def test_the_weight_of_own_students_is_the_shrinkage_factor(small_fit):
    weights = direct_weights(small_fit.model.specification, small_fit.draws)
    table = irtsae.compare_with_eblup(small_fit).table
    sampled = table["n"] > 0
    # The posterior's variance also holds g2, g3 and the items' error, so it errs on the safe side.
    assert 0.9 < (weights / table["shrinkage"])[sampled].median() < 1.25


def test_no_sum_of_published_means_singles_out_a_few_students(fit, students):
    """Each published mean is a row of indicators of students. A set of students is given away if
    its own indicator is a combination of those rows."""
    tested = students[students["area"] != "A03"]
    areas, regions = fit.areas(max_se=1000), fit.regions()
    districts, groups = fit.aggregate("district"), fit.subgroups(max_se=1000)
    rows = [np.ones(len(tested), bool)]
    rows += [tested["area"] == area for area in areas["area"][~areas["suppressed"]]]
    rows += [tested["region"] == name for name in regions["region"][~regions["suppressed"]]]
    rows += [tested["district"] == name for name in districts["area"][~districts["suppressed"]]]
    rows += [
        (tested["area"] == row.area) & (tested[row.variable] == int(row.subgroup))
        for row in groups[~groups["suppressed"]].itertuples()
    ]
    published = np.array(rows, float)
    unexplained = np.eye(len(tested)) - np.linalg.pinv(published) @ published
    atoms = tested.reset_index().groupby(["area", "female", "grant"]).indices
    small = [members for (area, *_), members in atoms.items() if len(members) < 5 and area != "A02"]
    sets = [np.concatenate(some) for k in (1, 2, 3) for some in combinations(small, k)]
    sets = [members for members in sets if len(members) < 5]
    assert len(sets) > 10 and len(published) > 40
    assert min(np.abs(unexplained[members].sum(axis=0)).max() for members in sets) > 1e-3


def test_a_subgroup_of_one_goes_with_the_rest_of_its_area_and_their_gap(fit):
    cells = suppressed(fit.subgroups(max_se=1000), "area", "variable", "subgroup")
    assert {("A06", "female", "0"), ("A06", "female", "1")} <= cells
    assert not {cell for cell in cells if cell[0] == "A10" or cell[:2] == ("A06", "grant")}
    assert ("A06", "female") in suppressed(fit.gaps(), "area", "variable")
    assert suppressed(fit.levels([500], subgroups=True), "area", "variable", "subgroup") == cells


def test_a_category_of_one_has_no_published_coefficient(fit):
    assert suppressed(fit.coefficients(), "term") == {("track[T.b]",), ("track[T.special]",)}


def test_the_workbook_empties_what_the_analysts_files_mark(folder):
    sheets = pd.read_excel(folder / "report_tables.xlsx", None)
    assert "plausible_values" not in sheets and (folder / "plausible_values.csv").exists()
    for name in ("areas", "differences", "levels", "spreads", "regions", "subgroups", "gaps",
                 "subgroup_levels", "comparison", "coefficients"):  # fmt: skip
        whole, sheet = pd.read_csv(folder / f"{name}.csv"), sheets[name]
        hidden = whole["suppressed"]
        assert hidden.any() and whole["estimate"].notna().all()
        assert sheet["estimate"].isna().tolist() == hidden.tolist()
        figures = sheet.loc[hidden, "estimate":"suppressed"].select_dtypes("float")
        assert figures.isna().all(axis=None)
    assert sheets["comparison"]["eblup"].isna().all() and sheets["areas"]["imprecise"].isna()[0]
    assert sheets["comparison"].set_index("area")["direct"][["A01", "A02"]].isna().all()


def test_the_report_has_no_figure_of_them_and_nothing_of_this_machine(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    rows = [re.findall(r"<td[^>]*>(.*?)</td>", row) for row in re.findall(r"<tr>.*?</tr>", page)]
    of_the_child = [cell for row in rows if "A01" in row for cell in row]
    assert len(of_the_child) > 30 and not [
        cell for cell in of_the_child if re.search(r"\d\.\d", cell)
    ]
    assert "nan" not in re.sub(r'src="data:[^"]*"', "", page).replace("dominant", "")
    assert "The figures of 2 areas and" in page and "of s.csv is odd" in page
    for secret in (str(folder), "My Data", "hpc.example", "ABCD", "pupil-"):
        assert secret not in page


def test_plots_leave_them_out_unless_asked(fit):
    def names(plot, *arguments, **options):
        ax = plot(*arguments, ax=Figure().add_subplot(), **options)
        return {label.get_text() for label in ax.get_yticklabels()}

    assert {"A01", "A02"} & names(irtsae.plots.areas, fit) == {"A02"}
    assert "A01" in names(irtsae.plots.areas, fit, min_cell=1)
    assert not {"A01", "A02", "A06"} & names(irtsae.plots.subgroups, fit)
    assert not {"A01", "A02"} & names(irtsae.plots.shrinkage, irtsae.compare_with_eblup(fit))
    with pytest.raises(irtsae.IrtsaeError, match="min_cell=1"):
        irtsae.plots.levels(fit, [500], only="A01")


def test_a_report_of_too_few_students_is_refused(fit, tmp_path):
    with pytest.raises(irtsae.IrtsaeError, match="every figure would give their results away"):
        irtsae.write_report(fit, tmp_path / "report.html", min_cell=1000)


def test_a_saved_fit_holds_only_the_students_columns_that_it_uses(fit, folder):
    columns = irtsae.load(folder / "fit.nc").model.data.students.frame.columns
    assert set(columns) == {"student", "area", "N", "ses", "track", "female", "grant", "region"}
    assert b"2012-03-04" not in (folder / "fit.nc").read_bytes()
    assert "birthday" in fit.model.data.students.frame
