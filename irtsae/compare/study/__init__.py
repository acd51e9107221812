"""The simulation study: populations, replicates, their execution and their summaries."""

from irtsae.compare.study.run import StudyResult, study

__all__ = ["StudyResult", "study"]
