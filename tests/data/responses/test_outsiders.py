"""Columns that a pattern catches among the items."""

import re

import numpy as np
import pandas as pd
import pytest

import irtsae
from irtsae.data.assessment import Assessment
from irtsae.errors import IrtsaeError

N = 900
ITEMS = [f"M{i}" for i in range(1, 19)]


def scores(booklets=False):
    rng = np.random.default_rng(0)
    right = 1.2 * rng.normal(size=(N, 1)) + rng.logistic(size=(N, 18)) > 0
    given = (np.arange(18) // 3 - np.arange(N)[:, None]) % 6 < 2 if booklets else True
    return pd.DataFrame(np.where(given, right, np.nan), columns=ITEMS)


def others(frame):
    rng = np.random.default_rng(1)
    coin, total = rng.integers(0, 2, N), frame.sum(axis=1)
    return {
        "M19": total,
        "Mgeo1": frame.iloc[:, :6].sum(axis=1),
        "MALE1": coin,
        "MG2": coin,
        "M2023": coin,
        "M3_time": rng.gamma(3, 20, N).round(),
        "M20": rng.gamma(3, 20, N).round(),
        "M21": rng.poisson(2, N).clip(max=6),
        "MB_1": rng.integers(1, 7, N),
    }


def remedy(error):
    return re.search(r"as in '([^']*)'", str(error.value))[1]


@pytest.mark.parametrize("booklets", [False, True])
@pytest.mark.parametrize("name", others(scores()))
def test_each_kind_is_refused_with_a_remedy_that_works(name, booklets):
    frame = scores(booklets)
    frame[name] = others(frame)[name]
    with pytest.raises(IrtsaeError, match=f"catches '{name}' in") as error:
        Assessment(frame, "M*")
    assert Assessment(frame, remedy(error)).item_names == ITEMS


@pytest.mark.parametrize("booklets", [False, True])
@pytest.mark.parametrize("name", ["M_total1", "M3_flag"])
def test_a_flag_that_is_computed_from_items_is_refused_before_sampling(name, booklets):
    frame = scores(booklets)
    frame[name] = frame.sum(axis=1) > 3 if name == "M_total1" else frame.M3.fillna(0)
    with pytest.raises(IrtsaeError, match=f"catches '{name}' in|'{name}' (is computed|repeats)"):
        irtsae.JointModel(Assessment(frame, "M*"))


def test_all_are_named_at_once():
    frame = scores()
    times = {f"{item}_rt": np.arange(N) for item in ITEMS}
    frame = frame.assign(**times, MALE=np.arange(N) % 2, M19=frame.sum(axis=1))
    with pytest.raises(IrtsaeError, match="and 10 more") as error:
        Assessment(frame, "M*")
    assert remedy(error) == "M*,!M*_rt,!MALE,!M19"


def test_who_has_a_column():
    frame = scores(booklets=True)
    for name, values in (("M99", np.arange(N) // 6 % 2), ("M1NUM", frame.sum(axis=1) > 2)):
        with pytest.raises(IrtsaeError, match=f"'{name}'.* held by every booklet"):
            Assessment(frame.assign(**{name: values}), "M*")


def test_labels_tell_and_a_name_insists():
    frame = scores()
    credit = {"labels": {"0": "Incorrect", "1": "Correct"}}
    frame.attrs["codebook"] = dict.fromkeys(ITEMS, credit) | {
        "M4": {"labels": {"0": "Some missing", "1": "Answered all"}},
    }
    with pytest.raises(IrtsaeError, match="catches 'M4' in"):
        Assessment(frame, "M*")
    assert Assessment(frame, "M*,M4").n_items == 18


def test_a_key_that_is_short_because_of_the_pattern():
    frame = pd.DataFrame({name: list("AB") for name in ("Q1", "Q2", "Q3", "Q4", "Q_form1")})
    with pytest.raises(IrtsaeError, match=r"4 answers for 5 items .*'Q_form1'.*no item"):
        Assessment(frame, "Q*", key="ABAB")


def test_real_items_that_stand_out_are_kept():
    full, frame = scores(), scores(booklets=True)
    frame[["Mcore1", "Mcore2"]] = full[["M1", "M2"]]
    assert Assessment(frame, "M*").n_items == 20
    essay = full.iloc[:, 12:].sum(axis=1)
    assert Assessment(full.iloc[:, :12].assign(M_essay1=essay), "M*").max_scores[-1] == 6
    topics = [
        f"M_{topic}{i}" for topic in ("add", "time", "sum", "area", "count", "mul") for i in "123"
    ]
    assert Assessment(full.set_axis(topics, axis=1), "M*").n_items == 18


@pytest.mark.parametrize("seed", range(8))
def test_no_false_alarm_on_simulated_data(seed):
    simulation = irtsae.simulate(
        students=300 + 200 * seed, areas=10, sampled_areas=10, items=12 + 6 * (seed % 3),
        partial_credit=seed % 4, booklets=1 + 2 * (seed % 2), random_seed=seed,
    )  # fmt: skip
    assert Assessment(simulation.students, "M*").n_items == 12 + 6 * (seed % 3)


@pytest.mark.parametrize(
    ("folder", "pattern", "count"),
    [("pisa2009_12countries", "P?[0-9]*", 40), ("pisa_deu_2003_2009_2012", "PM*", 30)],
)
def test_no_false_alarm_on_real_files(shared, folder, pattern, count):
    assert Assessment(shared / folder / "students.csv.gz", pattern).n_items == count
