"""The mixed model's EBLUP and its second-order MSE, also for the changes between times.

The EBLUP is Xβ̂ + CM (y − Xβ̂), in the notation of `mixed_model.py`. For a target ℓᵀθ, let
h = (I − MC) ℓ, and let V be the covariance of the estimated variances and correlations. Then

    g1 = ℓᵀC h      g2 = hᵀX Cov(β̂) Xᵀh      g3 = Σ V_kl hᵀC_k M C_l h      g4 = ½ Σ V_kl hᵀC_kl h

and the MSE is g1 + g2 + 2 g3 − g4, less what ML's bias of the variances adds to g1 (Datta and
Lahiri, 2000). Only a SAR has g4 (Singh, Shukla and Kundu, 2005).

"mix" is REML here. No adjusted likelihood is at hand, so a variance that is lost at zero enters g1
at its standard error instead, which adds that times hᵀC_k h. Nothing here checks its input.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from irtsae.compare.fay_herriot.eblup import (
    AreaEstimates,
    AreaLikelihood,
    normal_interval,
    standardised,
)
from irtsae.compare.fay_herriot.finite_population import unshared
from irtsae.compare.fay_herriot.mixed_model import MixedModel, Panel, Precision, inner, maximise
from irtsae.compare.fay_herriot.structure import SCALED_BY, Rows, Structure, Values
from irtsae.data.covariates.imputation import AreaCovariates

METHODS = ("mix", "reml", "ml")
_CELLS = 2**21  # of h at once
_IMPUTATION_ROUNDS, _IMPUTATION_TOLERANCE = 30, 1e-4
_LEVEL = 0.05  # of the test for the times' means


class MixedFit:
    """The model with this `structure`, fitted to a table's direct estimates and their variances.

    Attributes
    ----------
    estimates : AreaEstimates
        By row. For a SAR, `sigma2_u` is the variance of its innovations, as in R's sae.
    model : MixedModel
        At the estimated variances, for least-squares residuals on an orthonormal basis.
    errors : ndarray
        g1, g2, g3, and the bias of g1 beyond −g3. Each is a matrix of times by times for each area.
    """

    def __init__(
        self,
        rows: Rows,
        structure: Structure,
        y: np.ndarray,
        psi: np.ndarray,
        covariates: AreaCovariates,
        method: str,
    ) -> None:
        self.rows, self.y, self.psi = rows, y, psi
        self.model, beta, beta_covariance = self._fit(structure, covariates, method != "ml")
        root, bias = _parameter_errors(self.model, method)
        ses, values = np.linalg.norm(root, axis=1), self.model.values
        raised = np.isin(list(values), lost_variances(values) if method == "mix" else []) * ses
        shape = self.model.panel.y.shape
        self.errors, parts = np.zeros((4, *shape, shape[1])), np.zeros((4, *shape))
        for m, score, u in self.model:
            self.errors[:, m.areas] = _error_terms(self.model, m, root, bias, raised)
            diagonal, of_beta = m.diagonal.diagonal(axis1=2, axis2=3), (u**2).sum(axis=3)
            parts[:, m.areas] = (m.covariance @ score)[..., 0], score[..., 0], diagonal, of_beta
        effects, scores, diagonal, of_beta = rows.of_grid(parts)
        terms = rows.of_grid(self.errors.diagonal(axis1=2, axis2=3))
        synthetic, mse = covariates.values.to_numpy(float) @ beta, _mse(*terms)
        reported = np.where(ses > 0, ses, np.nan).tolist()
        components = dict(zip(values, zip(values.values(), reported, strict=True), strict=True))
        sigma2_u, sigma2_u_se = components["sigma2_spatial" if structure.sar else "sigma2_u"]
        self.estimates = AreaEstimates(
            method="ml" if method == "ml" else "reml",
            sigma2_u=sigma2_u,
            sigma2_u_variance=sigma2_u_se**2,
            beta=beta,
            beta_covariance=beta_covariance,
            synthetic=synthetic,
            shrinkage=np.where(np.isnan(y), 1.0, psi * diagonal),
            estimate=synthetic + effects,
            g1=terms[0],
            g2=terms[1],
            g3=terms[2],
            mse=mse,
            **normal_interval(synthetic + effects, mse),
            residuals=standardised(scores, diagonal, of_beta),
            components=components,
        )

    def _fit(
        self, structure: Structure, covariates: AreaCovariates, restricted: bool
    ) -> tuple[MixedModel, np.ndarray, np.ndarray]:
        """The model at its likeliest variances, β̂, and its covariance.

        Covariates imputed with errors of covariance S add βᵀSβ to their areas' variances (Ybarra
        and Lohr, 2008), so the fit is then repeated until β settles.
        """
        # Least-squares residuals and an orthonormal basis keep the sums well conditioned.
        rows, imputed, x = self.rows, covariates.imputed, covariates.values.to_numpy(float)
        plain = AreaLikelihood(self.y, self.psi, x)
        to_beta, ols, basis = plain.to_beta, plain.ols, x @ plain.to_beta
        panel = Panel(
            rows.as_grid(self.y - basis @ ols), rows.as_grid(self.psi), rows.as_grid(basis, 0.0)
        )
        assumed, last_move, values = to_beta @ ols, np.inf, None
        for _ in range(_IMPUTATION_ROUNDS):
            if imputed is not None:  # any means of the times come last, and are never imputed
                added = imputed.variance(assumed[: imputed.errors.shape[1]])
                sd = rows.as_grid(np.sqrt(added), 0.0)
                correlation = 1 if covariates.lasting else np.eye(structure.n_times)
                panel = panel._replace(extra=sd[:, :, None] * sd[:, None] * correlation)
            values = maximise(structure, panel, restricted, values)
            model = MixedModel(structure, panel, values)
            beta = to_beta @ (ols + model.beta)
            covariance = to_beta @ model.beta_covariance @ to_beta.T
            move = np.max(np.abs(beta - assumed) / np.sqrt(covariance.diagonal()), initial=0)
            if imputed is None or move < _IMPUTATION_TOLERANCE:
                break
            # Whole steps can swing back and forth.
            assumed, last_move = (beta + assumed) / 2 if move > last_move / 2 else beta, move
        return model, beta, covariance

    def nearby(self, y: np.ndarray, psi: np.ndarray) -> AreaEstimates:
        """To first order, the estimates and MSEs from slightly other direct ones and variances.

        At the same variance components the EBLUP is linear in y. Changing ψ by some share acts as
        moving y by that share of its distance from the EBLUP, and adds (1 − B)² Δψ to the MSE.
        """
        fit, model = self.estimates, self.model
        shift = y - self.y - (psi / self.psi - 1) * (self.y - fit.estimate)
        shift = self.rows.as_grid(np.nan_to_num(shift), 0.0)[..., None]
        along_x = sum(inner(u, shift[m.areas]) for m, _, u in model)
        moved = model.panel.x @ (model.root @ along_x)
        for m, _, u in model:
            moved[m.areas] += m.covariance @ (m @ shift[m.areas] - u @ along_x)
        return replace(
            fit,
            estimate=fit.estimate + self.rows.of_grid(moved[..., 0]),
            mse=fit.mse + np.nan_to_num((1 - fit.shrinkage) ** 2 * (psi - self.psi)),
        )

    def lacks_time_means(self) -> bool:
        """Whether the times have means that the covariates do not give, by Rao's score test."""
        identity = np.eye(self.model.structure.n_times)
        indicators = [np.broadcast_to(identity, m.r.shape) for m, _, _ in self.model]
        score, information = self.model.score_and_information(indicators)
        values, vectors = np.linalg.eigh(information)
        new = values > 1e-8 * sum(
            np.vdot(z, m @ z) for z, (m, _, _) in zip(indicators, self.model, strict=True)
        )
        statistic = ((score @ vectors)[new] ** 2 / values[new]).sum()
        return bool(new.any() and chdtrc(new.sum(), statistic) < _LEVEL)

    def changes(
        self, estimates: np.ndarray, finite: np.ndarray, slopes: np.ndarray | float = 1.0
    ) -> pd.DataFrame:
        """Each later time less each earlier one, given the rows' final `estimates`.

        A finite population's error is L times the model mean's, plus an independent term of
        variance Lφ, where φ is `finite`. After a transformation, each row's error is `slopes`
        times that on the model's scale.
        """
        rows, labels = self.rows, np.array(self.rows.times.labels if self.rows.times else [])
        first, last = np.triu_indices(len(labels), 1)
        pairs = np.eye(len(labels))[last] - np.eye(len(labels))[first]
        scale, grid = (
            rows.as_grid(slopes * unshared(self.psi, finite), 0.0),
            rows.as_grid(estimates),
        )
        errors = self.errors * scale[:, :, None] * scale[:, None]
        terms = np.einsum("pt,kdts,ps->kdp", pairs, errors, pairs, optimize=True)
        independent = scale * rows.as_grid(slopes * finite, 0.0)
        mse = (_mse(*terms) + independent[:, first] + independent[:, last]).ravel()
        change = (grid[:, last] - grid[:, first]).ravel()
        return pd.DataFrame(
            {
                "area": rows.areas.repeat(len(pairs)),
                "from_time": np.tile(labels[first], len(rows.areas)),
                "to_time": np.tile(labels[last], len(rows.areas)),
                "estimate": change,
                "mse": mse,
                **normal_interval(change, mse),
                "se": np.sqrt(mse),
            }
        ).dropna(subset="estimate", ignore_index=True)


def lost_variances(values: Values) -> list[str]:
    """The variances whose estimate of zero leaves areas no effect, or no change, of their own."""
    of_areas = [name for name in values if name not in (*SCALED_BY, "sigma2_region")]
    lost = [] if any(values[name] for name in of_areas) else of_areas[:1]
    return lost + ["sigma2_time"] * (values.get("sigma2_time") == 0)


def _mse(g1: np.ndarray, g2: np.ndarray, g3: np.ndarray, bias: np.ndarray) -> np.ndarray:
    # Near a variance of 0 the expansion of the bias diverges, so it may at most double g1 + g3.
    return np.clip(g1 + g3 - bias, 0, 2 * (g1 + g3)) + g2 + g3


def _parameter_errors(model: MixedModel, method: str) -> tuple[np.ndarray, np.ndarray]:
    """A root of V, the inverse information; and the parameters' bias, −½ V tr(UᵀC_k U) under ML.

    Where conventions differ by terms of third order, they are R's: sae takes the restricted
    information for a SAR by either method, and sae2 leaves ML's bias out of Rao and Yu's model.
    """
    information = model.information(restricted=method != "ml" or model.structure.sar)
    scale = np.sqrt(np.maximum(information.diagonal(), 0))
    scale = np.where(scale > 0, scale, np.inf)  # a correlation whose variance is 0
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    root = vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10]) / scale[:, None]
    biased = method == "ml" and model.structure.lags is None
    return root, -root @ (root.T @ model.leverage()) / 2 if biased else np.zeros(len(root))


def _error_terms(
    model: MixedModel, m: Precision, root: np.ndarray, bias: np.ndarray, raised: np.ndarray
) -> np.ndarray:
    """A batch's part of `MixedFit.errors`. For g1, each variance is `raised` by so much.

    h has a column for each area and time of a block, so it is made for a few areas at a time.
    """
    (blocks, size), n_times = m.areas.shape, model.structure.n_times
    x = (model.panel.x[m.areas] @ model.root).reshape(blocks, size * n_times, -1)
    curvature = m.batch.curvature(model.values, root @ root.T)
    terms = np.zeros((4, blocks, size, n_times, n_times))
    width = max(1, _CELLS // (m.areas.size * n_times**2))

    def by_area(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """leftᵀ right, among the columns of each area's own times."""
        shape = blocks, left[0].size // left.shape[-1], left.shape[-1] // n_times, n_times
        return np.einsum("brct,brcs->bcts", left.reshape(shape), right.reshape(shape))

    between, within = map(np.asarray, m.covariance)
    for start in range(0, size, width):
        chosen = np.arange(start, min(start + width, size))
        # The ℓ are columns of I.
        targets: np.ndarray = np.zeros((blocks, size, n_times, len(chosen), n_times))
        targets[:, chosen, :, np.arange(len(chosen))] = np.eye(n_times)
        columns = (within @ targets.reshape(blocks, size, n_times, -1)).reshape(targets.shape)
        columns += between[:, :, None, chosen, None]  # the same columns of C
        targets, columns = (each.reshape(blocks, size, n_times, -1) for each in (targets, columns))
        h = targets - m @ columns
        moved = np.array([slope @ h for slope in m.slopes])
        synthetic = x.mT @ h.reshape(blocks, size * n_times, -1)
        terms[:, :, chosen] = (
            by_area(columns + np.tensordot(raised, moved, 1), h),
            by_area(synthetic, synthetic),
            sum(by_area(direction, m @ direction) for direction in np.tensordot(root.T, moved, 1)),
            by_area(h, curvature @ h + np.tensordot(bias, moved, 1)),
        )
    return terms
