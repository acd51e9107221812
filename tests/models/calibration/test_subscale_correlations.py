"""Subscales whose correlations the model cannot hold are refused before any sampling."""

import re

import numpy as np
import pytest

import irtsae
from benchmarks.correlated import Correlated, correlated, with_answers
from irtsae import IrtsaeError

HUB = np.array([[1, 0.75, 0.75], [0.75, 1, 0.2], [0.75, 0.2, 1]])
TWO_PAIRS = np.kron(np.eye(2), np.full((2, 2), 0.45)) + 0.5
ONE_OPPOSED = np.array([[1, 0.7, -0.3], [0.7, 1, -0.3], [-0.3, -0.3, 1]])


def simulated(correlation, subscales=2):
    return correlated(np.random.default_rng(0), subscales, 10, 50, 40, correlation)


def from_scores(scores, rng, **columns):
    answers, items = with_answers(500 + 100 * scores, 10, rng)
    return Correlated(answers.assign(**columns), items, np.zeros(0), scores, np.nan)


def test_a_negative_correlation_is_refused_with_its_value():
    with pytest.raises(IrtsaeError, match="'a' and 'b' in column 'domain'") as error:
        simulated(-0.4).model()
    value, se = map(float, re.search(r"correlate (\S+) \(se (\S+)\)", str(error.value)).groups())
    assert abs(value + 0.4) < 3 * se < 0.15


def test_reversing_the_scores_is_a_remedy():
    opposed = simulated(-0.4)
    reversed_scores = 1 - opposed.students.filter(like="BM")
    model = opposed._replace(students=opposed.students.assign(**reversed_scores)).model()
    assert list(model.subscales) == ["a", "b"]


@pytest.mark.parametrize(
    ("matrix", "remedy"),
    [(HUB, "two at a time"), (TWO_PAIRS, "two at a time"), (ONE_OPPOSED, "in reverse")],
)
def test_patterns_that_no_general_ability_gives_are_refused(matrix, remedy):
    with pytest.raises(IrtsaeError, match=remedy):
        simulated(matrix, len(matrix)).model(fixed=True)


@pytest.mark.parametrize(("correlation", "subscales"), [(0.0, 2), (0.3, 3), (1.0, 4)])
def test_patterns_that_the_model_holds_are_accepted(correlation, subscales):
    assert len(simulated(correlation, subscales).model().subscales) == subscales


def test_areas_that_agree_do_not_hide_students_who_are_opposed():
    rng, area = np.random.default_rng(0), np.arange(50).repeat(40)
    within = rng.multivariate_normal([0, 0], [[0.5, -0.2], [-0.2, 0.5]], len(area))
    scores = within + rng.normal(0, 0.7, (50, 1))[area]
    assert np.corrcoef(scores.T)[0, 1] > 0
    with pytest.raises(IrtsaeError, match="correlate -0"):
        from_scores(scores, rng, area=area).model()


def test_an_opposition_that_a_covariate_explains_is_accepted():
    rng, area = np.random.default_rng(0), np.arange(50).repeat(40)
    x = rng.normal(size=len(area))
    within = rng.multivariate_normal([0, 0], [[0.5, 0.2], [0.2, 0.5]], len(area))
    test = from_scores(within + np.outer(x, [0.7, -0.7]), rng, area=area, x=x)
    assert isinstance(test.model(student_formula="x"), irtsae.JointModel)
    with pytest.raises(IrtsaeError, match="correlate -0"):
        test.model()


def test_opposed_subscales_are_not_taken_for_dependent_items():
    with pytest.raises(IrtsaeError, match="correlate -0"):
        correlated(np.random.default_rng(1), 2, 10, 150, 20, -0.4).model()
