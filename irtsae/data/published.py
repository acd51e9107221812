"""The tables of Téllez-Piñerez, Trujillo, Gutiérrez-Rojas and Sosa (arXiv:2211.01457)."""

from pathlib import Path

import pandas as pd

_FOLDER = Path(__file__).parent / "paper"


def pisa2015() -> pd.DataFrame:
    """PISA 2015 mathematics in 55 countries, with the paper's Fay-Herriot results.

    The figures are those printed by Téllez-Piñerez, Trujillo, Gutiérrez-Rojas and Sosa, *Small
    area estimation using multiple imputation in three-parameter logistic models*
    (arXiv:2211.01457), who estimate σ²_u at 986.58. The direct estimates are the OECD's.

    Returns
    -------
    pandas.DataFrame
        `country`; the inputs `direct`, `variance` and `synthetic` (xᵀβ in whole points); the
        results `B`, `eblup`, `g1`, `g2`, `g3` and `mse`; and, in percent, the CV of the direct
        estimate (`cve_pct`), that of the EBLUP (`eer_pct`) and the reduction in variance
        (`dif_rel_pct`). The printed `mse` is g1 + g2 + g3, not g1 + g2 + 2 g3. The column `se`
        is added here: the two-decimal standard error, whose square the paper computed with and
        then rounded to `variance`.
    """
    table = pd.read_csv(_FOLDER / "pisa2015_math.csv")
    return table.assign(se=(table["variance"] ** 0.5).round(2))


def paper_simulation() -> pd.DataFrame:
    """The 81 cells of the simulation study in arXiv:2211.01457, as printed.

    Returns
    -------
    pandas.DataFrame
        The cell: `missing_pct` (responses), `correlation` (of the covariates with ability),
        `fd_pct` (areas sampled) and `fn_pct` (students sampled). Its results, in percent: the
        mean relative standard errors `eerp_direct`, `eerp_calibration`, `eerp_composite` and
        `eerp_eblup`, and the mean relative bias `sbr_eblup`.
    """
    return pd.read_csv(_FOLDER / "simulation_tables.csv")
