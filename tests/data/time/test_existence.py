"""Areas whose samples start late or end early, on simulated data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from irtsae import Assessment, IrtsaeError, IrtsaeWarning

TOWNS = pd.DataFrame({"town": range(1, 21)})
GAPS = {
    "closed": "town < 4 and year == 2021",
    "opened": "town < 4 and year == 2020",
    "redrawn": "town < 3 and year == 2021 or town == 3 and year == 2020",
}


def assessment(gaps, lag, areas):
    """Twenty towns in two years, less the `gaps`. The first three lie `lag` below the others."""
    rng = np.random.default_rng(0)
    rows = TOWNS.merge(pd.DataFrame({"year": [2020, 2021]}), "cross").query(f"not ({gaps})")
    rows = rows.loc[rows.index.repeat(40)].reset_index(drop=True)
    ability = rng.normal(-lag * (rows["town"] < 4))
    scores = pd.DataFrame(1 * (ability[:, None] + rng.logistic(size=(len(rows), 12)) > 0))
    return Assessment(rows.join(scores.add_prefix("M")), "M*", "town", time="year", areas=areas)


@pytest.mark.parametrize("areas", [None, TOWNS])
@pytest.mark.parametrize("gaps", GAPS.values(), ids=GAPS)
def test_ordinary_areas_that_miss_a_year_are_predicted_there(gaps, areas):
    with pytest.warns(IrtsaeWarning, match=r"'1 in 202.'.* count as existing"):
        assert assessment(gaps, 0, areas).exists.all()


@pytest.mark.parametrize("gaps", GAPS.values(), ids=GAPS)
def test_areas_that_would_move_the_means_do_not_count_unless_a_table_has_their_rows(gaps):
    with pytest.raises(IrtsaeError, match=r"'1 in 202.'.*means over areas depend on"):
        assessment(gaps, 1.5, TOWNS)
    every = TOWNS.merge(pd.DataFrame({"year": [2020, 2021]}), "cross")
    assert assessment(gaps, 1.5, every).exists.all()
    for areas in (None, every.query(f"not ({gaps})")):
        with pytest.warns(IrtsaeWarning, match="taken not to exist"):
            assert_array_equal(assessment(gaps, 1.5, areas).exists, ~every.eval(gaps))


def test_areas_that_never_recur_exist_only_at_their_time():
    with pytest.warns(IrtsaeWarning, match="taken not to exist"):
        data = assessment("town % 2 == year % 2", 0, None)
    assert_array_equal(data.exists, data.area_sizes > 0)
