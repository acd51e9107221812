"""What is handed on from a fit: its plots, its workbook and its HTML report.

`tables.py` lists the tables that are published, computes each once and withholds its small cells.
All the rest draws on that: `plots/`, `workbook.py`, and `page.py`, which fills the `templates/`
with the `sections` of estimates, the numbers for the `findings`, the checks of `trust` and the
`methods`.
"""

from irtsae.report import plots
from irtsae.report.page import write_report

__all__ = ["plots", "write_report"]
