"""Simulated students with several correlated abilities, for the studies and tests of subscales."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import irtsae
from irtsae.data.simulated import simulate_items, simulate_responses

AREA_SD = 45.0  # of a total of 100


class Correlated(NamedTuple):
    """`means` is areas by subscales and `scores` students by subscales; `sd` is the true SD of
    scores within an area."""

    students: pd.DataFrame
    items: pd.DataFrame
    means: np.ndarray
    scores: np.ndarray
    sd: float

    def assessment(self, **options: object) -> irtsae.Assessment:
        return irtsae.Assessment(self.students, list(self.items["item"]), "area", **options)

    def model(
        self, fixed: bool = False, data: object = None, **options: object
    ) -> irtsae.JointModel:
        table = self.items if fixed else self.items[["item", "domain"]]
        return irtsae.JointModel(
            data or self.assessment(), item_table=table, subscales="domain", **options
        )


def with_answers(
    scores: np.ndarray, items: int, rng: np.random.Generator, partial_credit: int = 0,
    unseen: float = 0.0,
) -> tuple[pd.DataFrame, pd.DataFrame]:  # fmt: skip
    """Responses to so many new `items` in each subscale "a", "b", ..., and those items.

    Each student lacks each subscale with the chance `unseen`.
    """
    tables, answers = [], []
    for name, own in zip("abcdefgh", scores.T, strict=False):
        table = simulate_items(items, "3pl", partial_credit, rng)
        tables.append(table.assign(item=name.upper() + table["item"], domain=name))
        found = pd.DataFrame(simulate_responses((own - 500) / 100, table, rng), dtype=float)
        found[rng.random(len(own)) < unseen] = np.nan
        answers.append(found.set_axis(list(tables[-1]["item"]), axis=1))
    return pd.concat(answers, axis=1), pd.concat(tables, ignore_index=True)


def correlated(
    rng: np.random.Generator, subscales: int = 4, items: int = 8, areas: int = 150,
    students: int = 20, correlation: float | np.ndarray = 0.85, **test: float,
) -> Correlated:  # fmt: skip
    """Abilities that have one `correlation`, or matrix of them, among areas and within them."""
    matrix = np.where(np.eye(subscales), 1.0, correlation)
    sd, area = np.sqrt(100**2 - AREA_SD**2), np.arange(areas).repeat(students)
    means = 500 + AREA_SD * rng.multivariate_normal(np.zeros(subscales), matrix, areas)
    scores = means[area] + sd * rng.multivariate_normal(np.zeros(subscales), matrix, len(area))
    answers, table = with_answers(scores, items, rng, **test)
    return Correlated(answers.assign(area=[f"T{d:03}" for d in area]), table, means, scores, sd)


def in_schools(
    rng: np.random.Generator, areas: int = 40, schools: int = 8, students: int = 10, items: int = 10
) -> Correlated:
    """Three subjects, with a sex gap in each, partial credit, and 30% who miss each.

    Half the sampled schools are of a kind that is a fifth of the population, and weaker in "a".
    """
    matrix = np.array([[1, 0.8, 0.9], [0.8, 1, 0.85], [0.9, 0.85, 1]])

    def effects(sd: float, size: int) -> np.ndarray:
        return sd * rng.multivariate_normal(np.zeros(3), matrix, size)

    means, school = 500 + effects(35, areas), np.arange(areas * schools).repeat(students)
    rare, female = (rng.random(areas * schools) < 0.5)[school], rng.integers(2, size=len(school))
    scores = (
        means[school // schools] + effects(35, areas * schools)[school] + effects(80, len(school))
    )
    scores += np.outer(rare - 0.2, [-50, -10, -20]) + np.outer(female - 0.5, [-15, 40, 0])
    answers, table = with_answers(scores, items, rng, partial_credit=2, unseen=0.3)
    answers = answers.assign(area=[f"T{d:03}" for d in school // schools], school=school)
    answers = answers.assign(female=female, weight=np.where(rare, 1.0, 4.0))
    return Correlated(answers, table, means, scores, np.nan)
