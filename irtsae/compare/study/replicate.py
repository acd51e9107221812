"""A simulated population, a sample from it, and each estimator's answer to that sample.

As in the paper, plausible values are estimated once, from the whole population's responses, and a
replicate only redraws areas and students. The joint model is fitted to the sample's responses.

Study folders hold results of this code and are resumed by later releases. So its random streams
and its priors are part of the study's design, and must not follow the package's defaults.

The models are imported where they are fitted, so a process that only collects goes without numba.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from irtsae.compare.direct import estimators
from irtsae.compare.direct.estimators import combine
from irtsae.compare.direct.smoothing import pooled_variance
from irtsae.compare.direct.survey import SurveyDesign
from irtsae.compare.fay_herriot.eblup import Z_95, eblup
from irtsae.compare.study.plan import Block, Scenario
from irtsae.data.assessment import Assessment
from irtsae.data.simulated import Simulation, simulate
from irtsae.errors import IrtsaeError, warn

STUDENT_COVARIATES = ["female", "ses"]
MEAN, SD = 500.0, 100.0
# Separate random streams, so that changing one factor leaves the other draws as they were.
COVARIATE_STREAM, VALUE_STREAM, SAMPLE_STREAM, POSTERIOR_STREAM = range(1, 5)


class Population(NamedTuple):
    """What replicates are drawn from and scored against. Students lie area by area.

    Attributes
    ----------
    scores, covariates
        The students' true scores, and (covariates, students).
    sizes, truth, covariate_means
        Each area's number of students, their mean true score and their mean covariates.
    signal, noise
        The standardised area levels, and the two columns that area covariates add to them.
    """

    scores: np.ndarray
    covariates: np.ndarray
    sizes: np.ndarray
    truth: np.ndarray
    covariate_means: np.ndarray
    signal: np.ndarray
    noise: np.ndarray

    def area_covariates(self, correlation: float) -> np.ndarray:
        """Two columns ρ signal + √(1 − ρ²) noise, which correlate ρ with the area levels."""
        return correlation * self.signal[:, None] + np.sqrt(1 - correlation**2) * self.noise


class Sample(NamedTuple):
    """The sampled students and the areas that have any, both in order, and each area's count."""

    students: np.ndarray
    areas: np.ndarray
    sizes: np.ndarray


class Answer(NamedTuple):
    """For each sampled area, an estimate with its estimated MSE and its 95% interval."""

    estimate: np.ndarray
    mse: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def simulate_scenario(scenario: Scenario, seed: int) -> Simulation:
    """One seed gives the same students at every test length and share of missing responses."""
    students, areas, items, missing, _ = scenario
    return simulate(students=students, areas=areas, items=items, missing=missing, random_seed=seed)


def population_of(simulation: Simulation, seed: int) -> Population:
    """The true scores are restated to the mean 500 and SD 100, which EM gives its estimates."""
    students = simulation.students[["area", "true_score", *STUDENT_COVARIATES]]
    scores = MEAN + SD * _standardised(students["true_score"].to_numpy())
    by_area = students.assign(true_score=scores).groupby("area", sort=False)
    return Population(
        scores=scores,
        covariates=np.ascontiguousarray(students[STUDENT_COVARIATES].to_numpy(float).T),
        sizes=by_area.size().to_numpy(),
        truth=by_area["true_score"].mean().to_numpy(),
        covariate_means=by_area[STUDENT_COVARIATES].mean().to_numpy(),
        signal=_standardised(simulation.areas["true_mean"].to_numpy()),
        noise=np.random.default_rng([seed, COVARIATE_STREAM]).normal(size=(by_area.ngroups, 2)),
    )


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std()


def estimate_values(simulation: Simulation, conditioning: str, n: int, seed: int) -> np.ndarray:
    """The whole population's plausible values, as (values, students) in scores, by EM.

    Responses are missing at random in every area alike, so no forms need linking.
    """
    from irtsae.compare.em import fit_levels
    from irtsae.inference.prediction.plausible import draw_abilities
    from irtsae.models.calibration.em import fit_em
    from irtsae.models.joint import JointModel

    model = JointModel(simulation.assessment(), student_formula=" + ".join(STUDENT_COVARIATES))
    likelihood, design = model.specification.likelihood, model.specification.design
    em = fit_em(likelihood, design.student_terms.values.to_numpy(), priors=model.priors)
    if not em.converged:
        warn(em.problem)
    rng = np.random.default_rng([seed, VALUE_STREAM])
    states = [em.state] * n
    if conditioning == "areas":
        levels = fit_levels(likelihood, design, em.state)
        if not levels.converged:
            warn(f"EM for the areas' levels has not converged in {levels.iterations} iterations.")
        states = [levels.draw(design, rng) for _ in range(n)]
    draws = [draw_abilities(likelihood, design, state, conditioning, rng) for state in states]
    return MEAN + SD * np.array(draws)


def draw_sample(population: Population, block: Block, replicate: int, seed: int) -> Sample:
    """Areas at random, then a simple random sample of all their students together.

    The stream depends on the sizes alone, so cells that differ otherwise share their samples.
    """
    n_students, n_areas = block.sample_sizes
    rng = np.random.default_rng([seed, SAMPLE_STREAM, n_areas, n_students, replicate])
    chosen = np.sort(rng.choice(len(population.sizes), n_areas, replace=False))
    ends = population.sizes[chosen].cumsum()
    places = np.sort(rng.choice(ends[-1], min(n_students, ends[-1]), replace=False, shuffle=False))
    sizes = np.diff(np.searchsorted(places, ends), prepend=0)
    # The population lies area by area, so a place among the chosen areas is a row less a shift.
    students = places + np.repeat(population.sizes.cumsum()[chosen] - ends, sizes)
    return Sample(students, chosen[sizes > 0], sizes[sizes > 0])


def frequentist_answers(
    population: Population, values: np.ndarray, sample: Sample, correlations: list[float]
) -> Iterator[dict[str, Answer]]:
    """For each correlation, the paper's four estimators. `values` is (values, students).

    They are the Hájek mean, the GREG on the student covariates, a composite of the first with a
    regression-synthetic estimate, and the Fay-Herriot EBLUP (Rao and Molina, 2015, chapters 2, 3
    and 6). The first two do not depend on the area covariates, and so not on the correlation.
    """
    if (n_areas := len(sample.areas)) < 4:
        raise IrtsaeError(f"A sample reached only {n_areas} areas. Sample more students or areas.")
    area = np.repeat(np.arange(n_areas), sample.sizes)
    fractions = sample.sizes / population.sizes[sample.areas]
    design = SurveyDesign(area, n_areas, 1 / fractions[area], sampled_fraction=fractions)
    # Transposed, because the estimators sum one column at a time.
    y, x = (rows.take(sample.students, axis=1).T for rows in (values, population.covariates))
    x_means = population.covariate_means[sample.areas]
    direct = _by_rubins_rules(design, estimators.hajek(design, y))
    calibration = _by_rubins_rules(design, estimators.greg(design, y, x, x_means))
    for correlation in correlations:
        z = population.area_covariates(correlation)[sample.areas]
        both = np.vstack([x.T, np.repeat(z.T, sample.sizes, axis=1)]).T
        synthetic = estimators.synthetic(design, y, both, np.hstack([x_means, z]))
        composite = estimators.composite(direct.estimate, direct.mse, synthetic)
        fit = eblup(direct.estimate, direct.mse, np.column_stack([np.ones(n_areas), z]))
        yield {
            "direct": direct,
            "calibration": calibration,
            "composite": _with_normal_interval(composite.estimate, composite.mse),
            "eblup": Answer(fit.estimate, fit.mse, fit.lower, fit.upper),
        }


def _by_rubins_rules(design: SurveyDesign, per_value: estimators.PerValue) -> Answer:
    combined = combine(per_value.estimates, pooled_variance(design, per_value.residuals)[:, None])
    return _with_normal_interval(combined.estimate, combined.variance)


def _with_normal_interval(estimate: np.ndarray, mse: np.ndarray) -> Answer:
    return Answer(estimate, mse, estimate - Z_95 * np.sqrt(mse), estimate + Z_95 * np.sqrt(mse))


def posterior_answer(
    students: pd.DataFrame,
    population: Population,
    sample: Sample,
    correlation: float,
    population_means: bool,
    seed: int,
) -> tuple[Answer, bool]:
    """Fit the joint model to the sampled students alone; also say whether the fit converged.

    `students` is the whole population's table of covariates and responses.
    """
    from irtsae.inference.estimates.summaries import summarise
    from irtsae.inference.sampling import sample as sample_posterior
    from irtsae.models.joint import JointModel
    from irtsae.models.priors.prior import Prior

    areas = pd.DataFrame({"area": sample.areas, "size": population.sizes[sample.areas]})
    areas[["z1", "z2"]] = population.area_covariates(correlation)[sample.areas]
    areas[STUDENT_COVARIATES] = population.covariate_means[sample.areas]
    tested = students.iloc[sample.students].drop(columns="true_score")
    tested["area"] = np.repeat(sample.areas, sample.sizes)
    model = JointModel(
        Assessment(tested, items="M*", area="area", areas=areas, population_size="size"),
        student_formula=" + ".join(STUDENT_COVARIATES),
        area_formula="z1 + z2",
        population_means=population_means,
        scale=(MEAN, SD),
        spread="common",  # as the study's populations are, and as its EBLUP takes them to be
        shape="normal",
        priors={"area_sd": Prior("HalfNormal", sigma=1)},  # that of every study folder's fits
    )
    fit = sample_posterior(model, cores=1, random_seed=seed, progressbar=False)
    # Responses carry no origin or unit: a fit gives its sample the mean 500 and SD 100.
    # The same students' true mean and SD take it back to the population's scale.
    true = population.scores[sample.students]
    means = model.specification.layers.areas.means(fit.draws.values)
    table = summarise(true.mean() + true.std() / SD * (means - MEAN), 0.95)
    return Answer(*table[list(Answer._fields)].to_numpy().T), fit.converged
