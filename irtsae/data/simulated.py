"""Simulated assessments whose truth is known.

Student j of school k in area d has the ability

    θ = γ_d + β_female (female − its area's mean) + β_ses (ses − its area's mean) + v_k + e_j,

with γ_d = β_spending spending_d + β_ses (mean ses)_d + u_d and normal u, v and e. Abilities are
then rescaled to the mean 0 and the SD 1 over all areas, and the answers drawn from the items.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtsae.data.assessment import Assessment
from irtsae.display import Summarised, Summary
from irtsae.errors import IrtsaeError, require_choice

# Generating values, before ability is rescaled to mean 0 and SD 1.
_FEMALE, _SES, _SPENDING = -0.15, 0.35, 0.35
_AREA_SD, _SCHOOL_SD, _RESIDUAL_SD = 0.25, 0.35, 0.8
_SES_BETWEEN_AREAS = 0.4


@dataclass(frozen=True, repr=False)
class Simulation(Summarised):
    """Simulated tables, and the truth behind them.

    Attributes
    ----------
    students : pandas.DataFrame
        ``student``, ``area``, covariates ``female`` and ``ses``, ``true_score``, items ``M01``,
        ``M02``, ...; with schools, also ``school`` and ``weight``.
    areas : pandas.DataFrame
        ``area``, the covariate ``spending``, population means ``female`` and ``ses``, and
        ``true_mean`` and ``true_sd``. Scores have mean 500 and SD 100 in the population.
    items : pandas.DataFrame
        The true parameters, in the layout of an item table.
    """

    students: pd.DataFrame
    areas: pd.DataFrame
    items: pd.DataFrame

    def assessment(self) -> Assessment:
        """The tables as an `Assessment`, with schools and weights if there are any."""
        two_stage = "school" in self.students
        return Assessment(
            self.students,
            items="M*",
            area="area",
            areas=self.areas,
            student_id="student",
            codes={2: 2} if (self.items["model"] == "gpcm").any() else None,
            weight="weight" if two_stage else None,
            cluster="school" if two_stage else None,
        )

    def _summary(self) -> Summary:
        sizes = {name: f"{len(getattr(self, name)):,}" for name in ("students", "areas", "items")}
        return Summary("Simulated assessment", sizes, self.areas)


def simulate(
    *,
    students: int = 1200,
    areas: int = 40,
    sampled_areas: int | None = None,
    items: int = 20,
    item_model: str = "3pl",
    partial_credit: int = 0,
    missing: float = 0.0,
    booklets: int = 1,
    schools_per_area: int | None = None,
    random_seed: int | None = None,
) -> Simulation:
    """Simulate a sampled assessment from the joint model.

    Parameters
    ----------
    students, areas, sampled_areas, items
        Sizes. Students fall at random in the sampled areas (by default all), at least one in each.
    item_model : {"3pl", "2pl", "rasch"}
        The model of the right/wrong items.
    partial_credit
        How many of the items are scored 0, 1 or 2.
    missing
        The share of responses removed completely at random.
    booklets
        With three or more, items form that many blocks and each student gets two adjacent ones.
    schools_per_area
        Sample this many schools in each sampled area, and students within them. Schools above
        their area's mean are oversampled threefold, so the weights matter.
    """
    require_choice("item_model", item_model, ("3pl", "2pl", "rasch"))
    n_sampled = areas if sampled_areas is None else sampled_areas
    n_groups = n_sampled * (schools_per_area or 1)
    if not (1 <= n_sampled <= areas and students >= n_groups and items >= max(partial_credit, 1)):
        raise IrtsaeError(
            "simulate needs sampled_areas between 1 and areas, a student for every sampled area "
            "or school, and at least as many items as partial_credit."
        )
    rng = np.random.default_rng(random_seed)
    area_table = _areas(areas, rng)
    sampled = np.sort(rng.choice(areas, n_sampled, replace=False))
    group = np.sort(np.r_[np.arange(n_groups), rng.integers(n_groups, size=students - n_groups)])
    area = sampled[group // (schools_per_area or 1)]
    home = area_table.iloc[area].reset_index(drop=True)
    table = pd.DataFrame({"student": np.arange(1, students + 1), "area": home["area"]})
    table["female"] = (rng.random(students) < home["female"]).astype(int)
    table["ses"] = home["ses"] + rng.normal(size=students)
    ability = home["true_mean"] + _RESIDUAL_SD * rng.normal(size=students)
    ability += _FEMALE * (table["female"] - home["female"]) + _SES * (table["ses"] - home["ses"])
    within = _RESIDUAL_SD**2 + _SES**2 + _FEMALE**2 * area_table.eval("female * (1 - female)")
    if schools_per_area:
        effect, weight = _schools(n_groups, rng)
        table["school"], table["weight"] = group + 1, (weight / np.bincount(group))[group]
        ability, within = ability + effect[group], within + _SCHOOL_SD**2

    origin = area_table["true_mean"].mean()
    unit = np.sqrt(area_table["true_mean"].var(ddof=0) + within.mean())
    theta = ((ability - origin) / unit).to_numpy()
    area_table["true_mean"] = 500 + 100 * (area_table["true_mean"] - origin) / unit
    area_table["true_sd"], table["true_score"] = 100 * np.sqrt(within) / unit, 500 + 100 * theta
    item_table = simulate_items(items, item_model, partial_credit, rng)
    responses = simulate_responses(theta, item_table, rng).astype(np.float32)
    responses[_not_given(responses.shape, missing, booklets, rng)] = np.nan
    answers = pd.DataFrame(responses, columns=item_table["item"].to_list())
    return Simulation(pd.concat([table, answers], axis=1), area_table, item_table)


def _areas(n: int, rng: np.random.Generator) -> pd.DataFrame:
    spending, ses = rng.normal(size=n), _SES_BETWEEN_AREAS * rng.normal(size=n)
    return pd.DataFrame(
        {
            "area": [f"A{d:0{len(str(n))}}" for d in range(1, n + 1)],
            "spending": 4000 + 800 * spending,
            "female": rng.uniform(0.4, 0.6, n),
            "ses": ses,
            "true_mean": _SPENDING * spending + _SES * ses + _AREA_SD * rng.normal(size=n),
        }
    )


def _schools(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Sampled schools' effects, and the number of students each stands for."""
    strong = rng.random(n) < 0.75
    effect = _SCHOOL_SD * np.abs(rng.normal(size=n)) * np.where(strong, 1, -1)
    return effect, np.where(strong, 200.0, 600.0)


def simulate_items(
    n: int, item_model: str, partial_credit: int, rng: np.random.Generator
) -> pd.DataFrame:
    """An item table: slopes near 1.3, difficulties near 0 and, in a 3PL, guessing near 0.2."""
    table = pd.DataFrame({"item": [f"M{i:0{max(len(str(n)), 2)}}" for i in range(1, n + 1)]})
    partial = np.isin(np.arange(n), np.linspace(0, n - 1, partial_credit).round())
    table["model"] = np.where(partial, "gpcm", item_model)
    table["a"] = 1.3 * rng.lognormal(0, 0.0 if item_model == "rasch" else 0.3, n)
    table["b"] = rng.normal(size=n).clip(-2.5, 2.5)
    table["c"] = np.where(table["model"] == "3pl", rng.beta(8, 32, n), 0.0)
    if partial_credit:
        table["d1"] = np.where(partial, rng.uniform(0, 0.8, n), np.nan)
        table["d2"] = -table["d1"]
    return table


def simulate_responses(
    theta: np.ndarray, items: pd.DataFrame, rng: np.random.Generator
) -> np.ndarray:
    """Every student's score on every item of an item table, with scaling constant 1.

    Written apart from the model's curves on purpose: it is what they are tested against.
    """
    responses = np.empty((len(theta), len(items)), np.int8)
    steps = items.filter(regex=r"^d\d+$").to_numpy()
    for i, (a, b, c) in enumerate(items[["a", "b", "c"]].to_numpy()):
        offsets = steps[i][~np.isnan(steps[i])]
        if len(offsets):
            logits = np.cumsum([0 * theta, *(a * (theta - b + d) for d in offsets)], axis=0)
            responses[:, i] = (logits + rng.gumbel(size=logits.shape)).argmax(axis=0)
        else:
            responses[:, i] = rng.random(len(theta)) < c + (1 - c) / (1 + np.exp(a * (b - theta)))
    return responses


def _not_given(
    shape: tuple[int, ...], missing: float, booklets: int, rng: np.random.Generator
) -> np.ndarray:
    absent = rng.random(shape, np.float32) < missing
    if booklets >= 3:
        block = np.arange(shape[1]) * booklets // shape[1]
        absent |= (block - rng.integers(booklets, size=(shape[0], 1))) % booklets >= 2
    return absent
