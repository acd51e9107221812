"""The simulation study of Téllez-Piñerez et al. (arXiv:2211.01457), and others of its design.

`plan` checks the settings, divides the work into blocks of replicates, and keeps finished blocks in
a folder. `replicate` simulates a population, samples from it and applies the estimators. `scoring`
sets their estimates against the truth. `run` hands the blocks to workers and returns the result.
"""

from irtsae.compare.study.run import StudyResult, study

__all__ = ["StudyResult", "study"]
