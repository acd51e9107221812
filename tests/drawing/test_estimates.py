"""The general plot, on made-up tables."""

import io
import itertools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from irtsae import IrtsaeError
from irtsae.drawing.estimates import plot_estimates

YEARS = ["2010", "2012", "2015"]


def areas(count):
    return [f"_$A{k}" for k in range(count)]  # matplotlib gives both characters a meaning


def table_by(**keys):
    table = pd.DataFrame(list(itertools.product(*keys.values())), columns=list(keys))
    values = np.random.default_rng(0).uniform(0.1, 0.3, len(table))
    return table.assign(estimate=values, lower=values - 0.1, upper=values + 0.1, n=5)


def draw(table, keys, **options):
    ax = Figure(layout="constrained").add_subplot()
    assert plot_estimates(table, list(keys), label="Value", ax=ax, **options) is ax
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    return ax


def drawn_values(ax):
    """Every estimate in the picture, whichever form that has."""
    bars = [bar.get_width() for bars in ax.containers for bar in bars]
    steps = [np.subtract(*p.get_data()[::2]) for p in ax.patches if hasattr(p, "get_data")]
    values = [bars, *steps]
    for lines in (c for c in ax.collections if hasattr(c, "get_segments")):
        for path in lines.get_paths():
            x, y = path.vertices.T
            if len(x) == len(YEARS):
                values.append(y)
            elif len(x):  # the middle of an interval
                values.append([x.mean() if y[0] == y[1] else y.mean()])
    values = np.concatenate(values)
    return np.sort(values[~np.isnan(values)])


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"area": areas(14)},
        {"area": areas(600)},
        {"region": areas(4), "female": [0, 1], "subscale": list("abc")},
        {"female": [0, 1], "area": areas(100)},
        {"area": areas(30), "cluster": range(30)},
        {"area": areas(3), "percent": [10.0, 90.0]},
        {"level": range(3)},
        {"region": areas(3), "time": YEARS, "female": [0, 1], "level": range(3)},
        {"area": areas(70), "level": range(3)},
        {"time": YEARS},
        {"region": areas(3), "time": YEARS, "female": [0, 1]},
        {"area": areas(30), "time": YEARS, "female": [0, 1]},
    ],
    ids=" ".join,
)
def test_every_estimate_is_drawn_once_and_no_suppressed_one(keys):
    table = table_by(**keys).assign(suppressed=False)
    if len(table) > 3:
        table.loc[: 2 if "level" in keys else 0, "suppressed"] = True
    ax = draw(table, keys, reference_line=0.2)
    assert_allclose(drawn_values(ax), np.sort(table["estimate"][~table["suppressed"]]))
    assert "Value" in (ax.get_xlabel(), ax.get_ylabel())


def test_times_stand_at_their_places_and_every_line_is_named():
    table = table_by(area=areas(2), time=YEARS)[1:]
    ax = draw(table, ["area", "time"], times={"2010": 0, "2012": 2, "2015": 5})
    assert list(ax.get_xticks()) == [0, 2, 5]
    assert_allclose(ax.lines[0].get_ydata(), [np.nan, *table["estimate"][:2]])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == areas(2)


def test_an_empty_picture_is_refused():
    with pytest.raises(IrtsaeError, match="min_cell=1"):
        draw(table_by(area=areas(2)).assign(suppressed=True), ["area"])


def test_matplotlib_loads_on_first_use():
    code = "import sys, irtsae.drawing.estimates; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("years", [YEARS[:1], YEARS[:2]])
def test_rows_keep_their_names_where_lines_would_lose_them(years):
    keys = {"region": ["a", "b", "c", "d"], "time": years, "female": [0, 1]}
    ax = draw(table_by(**keys), keys)
    assert sorted(label.get_text() for label in ax.get_yticklabels()) == keys["region"]
