"""The joint posterior's answer to one replicate."""

import numpy as np
import pandas as pd

from irtsae.compare.study.population import MEAN, SD, STUDENT_COVARIATES, Population
from irtsae.compare.study.replicate import Answer, Sample
from irtsae.data.assessment import Assessment
from irtsae.inference.estimates.areas import area_estimates
from irtsae.inference.sampling import sample as sample_posterior
from irtsae.models.joint import JointModel


def posterior_answer(
    students: pd.DataFrame,
    population: Population,
    sample: Sample,
    correlation: float,
    population_means: bool,
    seed: int,
) -> tuple[Answer, bool]:
    """Fit the sampled students alone, with the defaults; also say whether the fit converged.

    `students` is the whole population's table of covariates and responses.
    """
    z = population.area_covariates(correlation)[sample.areas]
    areas = pd.DataFrame({"area": sample.areas, "z1": z[:, 0], "z2": z[:, 1]})
    areas["size"] = population.sizes[sample.areas]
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
    )
    fit = sample_posterior(model, cores=1, random_seed=seed, progressbar=False)
    table = area_estimates(fit.model.specification, fit.draws)
    # Responses carry no origin or unit: a fit gives its own sample the mean 500 and SD 100.
    # The same students' true mean and SD take it back to the population's scale.
    true = population.scores[sample.students]
    unit = true.std() / SD
    estimate, lower, upper = (
        true.mean() + unit * (table[name].to_numpy() - MEAN)
        for name in ("estimate", "lower", "upper")
    )
    return Answer(estimate, unit**2 * table["mse"].to_numpy(), lower, upper), fit.converged
