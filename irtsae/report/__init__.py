"""Plots and the HTML report."""

from irtsae.report import plots
from irtsae.report.page import write_report

__all__ = ["plots", "write_report"]
