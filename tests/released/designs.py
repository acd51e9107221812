"""Six small models of simulated data, which between them use every part of the model."""

import inspect
import warnings

import numpy as np

import irtsae

FORMULAS = {"student_formula": "female + ses", "area_formula": "spending"}


def released_model(data, **options):
    """The release had no `spread` or `shape`. These choices, and these priors, are its model."""
    if "spread" in inspect.signature(irtsae.JointModel).parameters:
        options |= {"spread": "common", "shape": "normal"}
        has = {"area_sd": data.area, "cluster_sd": data.cluster}
        priors = {name: irtsae.Prior("HalfNormal", sigma=1) for name in has if has[name]}
        options["priors"] = priors | options.get("priors", {})
    return irtsae.JointModel(data, **options)


def without_cautions():
    """Fits this small earn the package's own warnings. Any other warning still fails a test."""
    return warnings.catch_warnings(action="ignore", category=irtsae.IrtsaeWarning)


def simulated(random_seed, **options):
    sizes = {"students": 150, "areas": 10, "items": 8}
    simulation = irtsae.simulate(**sizes | options, random_seed=random_seed)
    areas = simulation.areas
    areas["size"] = 60 + 20 * np.arange(len(areas))
    areas["region"] = np.where(np.arange(len(areas)) % 2, "north", "south")
    return simulation


def assessment(simulation, **options):
    students = simulation.students.drop(columns="true_score")
    areas = simulation.areas.drop(columns=["true_mean", "true_sd"])
    return irtsae.Assessment(students, "M*", "area", areas=areas, **options)


def plain():
    """The 3PL with both formulas, unsampled areas, missing responses and no ids."""
    simulation = simulated(1, areas=12, sampled_areas=10, missing=0.1)
    return released_model(assessment(simulation), **FORMULAS)


def schools():
    """Schools and weights, with booklets, partial credit and a hierarchical prior."""
    simulation = simulated(
        2, areas=8, schools_per_area=2, items=9, item_model="2pl", partial_credit=2, booklets=3
    )
    data = assessment(
        simulation, weight="weight", cluster="school", student_id="student", codes={2: 2}
    )
    prior = irtsae.Prior("Normal", mu=0, sigma=irtsae.Prior("HalfNormal", sigma=2))
    return released_model(data, **FORMULAS, item_model="2pl", priors={"b": prior})


def fixed_items():
    """Fixed items on another scale, with weights and the population's means and sizes."""
    simulation = simulated(3, sampled_areas=9, partial_credit=1)
    simulation.students["weight"] = 1.0 + np.arange(150) % 3
    data = assessment(simulation, weight="weight", population_size="size", codes={2: 2})
    return released_model(
        data, **FORMULAS, population_means=True, scaling_constant=1.7, scale=(250, 50),
        item_table=simulation.items.assign(a=simulation.items["a"] / 1.7),
    )  # fmt: skip


def partly_fixed():
    """Half the items fixed, with schools, population sizes and a categorical area covariate."""
    simulation = simulated(4, areas=8, schools_per_area=2)
    data = assessment(simulation, cluster="school", population_size="size")
    return released_model(data, area_formula="C(region)", item_table=simulation.items[:4])


def one_area():
    """The Rasch model with no areas, and a student covariate that is sometimes missing."""
    students = simulated(5, item_model="rasch").students.drop(columns=["area", "true_score"])
    students.loc[::15, "ses"] = np.nan
    data = irtsae.Assessment(students, "M*", student_id="student")
    return released_model(data, student_formula="ses", item_model="rasch")


def sampled_abilities():
    """Abilities kept in the graph, with partial credit and no formulas."""
    simulation = simulated(6, students=60, areas=6, item_model="2pl", partial_credit=1)
    data = assessment(simulation, student_id="student", codes={2: 2})
    return released_model(data, item_model="2pl", abilities="sampled")


DESIGNS = {
    build.__name__: build
    for build in (plain, schools, fixed_items, partly_fixed, one_area, sampled_abilities)
}


def built(design):
    with without_cautions():
        return DESIGNS[design]()


def sampled(model, draws=50, tune=100):
    with without_cautions():
        return irtsae.sample(
            model, chains=1, draws=draws, tune=tune, cores=1, random_seed=1, progressbar=False
        )
