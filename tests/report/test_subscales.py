"""The profile plot, the report's section on subscales, and the command's files."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import irtsae
from tests.cli.test_fit import run


def test_the_plot_draws_each_profile_at_its_areas_row(subscale_fit):
    ax = irtsae.plots.profiles(subscale_fit, "a", only=["T003", "T001"], ax=Figure().add_subplot())
    rows = [label.get_text() for label in ax.get_yticklabels()]
    table = subscale_fit.profiles("a").set_index(["subscale", "area"])["estimate"]
    points = {each.get_gid(): each.get_offsets() for each in ax.collections}
    assert sorted(rows) == ["T001", "T003"] and "mean in a" in ax.get_xlabel()
    for name in "bc":
        x, y = np.asarray(points[name]).T
        np.testing.assert_allclose(x, table[name][[rows[round(k)] for k in y]])


@pytest.mark.slow
def test_the_command_writes_every_table_and_a_later_fit_clears_them(
    subscale_truth, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    subscale_truth.students.to_csv("students.csv", index=False)
    subscale_truth.items.to_csv("items.csv", index=False)
    command = (
        "fit students.csv --items ?M* --area area --item-table items.csv --out out --max-se 99"
    )
    command += " --random-seed 1 --overwrite"
    more = " --subscales domain --subscale-weights a=2,b=1,c=1 --cuts 500"
    assert run(*(command + more).split()) == 0
    names = "subscales", "profiles", "subscale_levels", "subscale_comparison", "correlations"
    tables = {name: pd.read_csv(f"out/{name}.csv") for name in (*names, "areas")}
    assert [len(table) for table in tables.values()] == [60, 60, 120, 60, 9, 20]
    means = tables["subscales"]["estimate"].to_numpy().reshape(20, 3)
    np.testing.assert_allclose(means @ [0.5, 0.25, 0.25], tables["areas"]["estimate"])
    assert "pv5_c" in pd.read_csv("out/plausible_values.csv")
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "a 50%, b 25%, c 25%" in page and f">{means[7, 1]:.1f}<" in page
    assert "Dimensionality" in page and "could not run" not in page
    assert run(*command.split()) == 0
    assert not any((tmp_path / "out" / f"{name}.csv").exists() for name in names)
