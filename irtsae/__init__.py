"""Small-area estimates of mean ability from item responses.

Names load on first use, so that the frequentist tools start without PyMC. Editors and type
checkers read the imports, which a test holds equal to `_HOMES`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from irtsae import caches
from irtsae.errors import IrtsaeError, IrtsaeWarning
from irtsae.version import VERSION

__version__ = VERSION
caches.provide_compile_folder()

__all__ = [
    "Assessment", "Check", "Comparison", "Diagnostics", "DirectResult", "FayHerriotResult", "Fit",
    "IrtsaeError", "IrtsaeWarning", "JointModel", "MethodComparison", "Prior", "Simulation",
    "StudyResult", "TwoStageResult", "checks", "compare_methods", "compare_with_eblup", "direct",
    "fay_herriot", "load", "paper_simulation", "pisa2015", "plots", "read", "sample", "simulate",
    "study", "two_stage", "write_report",
]  # fmt: skip

_HOMES = {
    "irtsae.checks": ("Check",),
    "irtsae.compare.comparison": (
        "Comparison", "MethodComparison", "compare_methods", "compare_with_eblup",
    ),
    "irtsae.compare.direct.direct": ("DirectResult", "direct"),
    "irtsae.compare.fay_herriot.fay_herriot": ("fay_herriot",),
    "irtsae.compare.fay_herriot.result": ("FayHerriotResult",),
    "irtsae.compare.study": ("StudyResult", "study"),
    "irtsae.compare.two_stage": ("TwoStageResult", "two_stage"),
    "irtsae.data.assessment": ("Assessment",),
    "irtsae.data.files.tables": ("read",),
    "irtsae.data.published": ("paper_simulation", "pisa2015"),
    "irtsae.data.simulated": ("Simulation", "simulate"),
    "irtsae.inference.diagnostics": ("Diagnostics",),
    "irtsae.inference.fit": ("Fit", "load"),
    "irtsae.inference.sampling": ("sample",),
    "irtsae.models.joint": ("JointModel",),
    "irtsae.models.priors": ("Prior",),
    "irtsae.report": ("plots", "write_report"),
}  # fmt: skip

if TYPE_CHECKING:
    from irtsae import checks
    from irtsae.checks import Check
    from irtsae.compare.comparison import (
        Comparison,
        MethodComparison,
        compare_methods,
        compare_with_eblup,
    )
    from irtsae.compare.direct.direct import DirectResult, direct
    from irtsae.compare.fay_herriot.fay_herriot import fay_herriot
    from irtsae.compare.fay_herriot.result import FayHerriotResult
    from irtsae.compare.study import StudyResult, study
    from irtsae.compare.two_stage import TwoStageResult, two_stage
    from irtsae.data.assessment import Assessment
    from irtsae.data.files.tables import read
    from irtsae.data.published import paper_simulation, pisa2015
    from irtsae.data.simulated import Simulation, simulate
    from irtsae.inference.diagnostics import Diagnostics
    from irtsae.inference.fit import Fit, load
    from irtsae.inference.sampling import sample
    from irtsae.models.joint import JointModel
    from irtsae.models.priors import Prior
    from irtsae.report import plots, write_report
else:  # hidden from type checkers, which then report a misspelt name

    def __getattr__(name: str) -> object:
        if name == "checks":
            return import_module("irtsae.checks")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(home), name)
        raise AttributeError(f"module 'irtsae' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
