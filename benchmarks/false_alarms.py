"""How often the checks before sampling speak up on simulated data that follow the model.

python -m benchmarks.false_alarms
"""

import warnings

import pandas as pd

import irtsae
from benchmarks import record
from benchmarks.datasets import RESULTS

SAMPLES = 100
DESIGNS = {
    "few students": {"students": 150, "areas": 10, "items": 30},
    "short test": {"students": 3000, "areas": 100, "items": 5},
    "the usual": {"students": 1200, "areas": 40, "items": 20},
    "partial credit": {"students": 2000, "areas": 50, "items": 20, "partial_credit": 6},
    "booklets": {"students": 4000, "areas": 150, "items": 100, "booklets": 10, "missing": 0.05},
    "schools": {"students": 3000, "areas": 30, "items": 30, "schools_per_area": 6},
}


def alarms(design: dict, seed: int) -> list[str]:
    """The errors and warnings from the tables to the model, with nothing declared."""
    model = ("3pl", "2pl", "rasch")[seed % 3]
    truth = irtsae.simulate(**design, item_model=model, random_seed=seed)
    roles = {"weight": "weight", "cluster": "school"} if "school" in truth.students else {}
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            data = irtsae.Assessment(truth.students, "M*", "area", areas=truth.areas, **roles)
            irtsae.JointModel(data, student_formula="female + ses", area_formula="spending")
        except irtsae.IrtsaeError as error:
            return [f"seed {seed}: {error}"]
    return [f"seed {seed}: {warning.message}" for warning in said]


def main() -> None:
    rows = []
    for name, design in DESIGNS.items():
        found = [said for seed in range(SAMPLES) if (said := alarms(design, seed))]
        rows.append({"case": name, "samples": SAMPLES, "with_alarms": len(found)})
        print(rows[-1], *found, sep="\n", flush=True)
    record.write(pd.DataFrame(rows), RESULTS / "false_alarms.csv")


if __name__ == "__main__":
    main()
