"""Draw docs/results/areas.png: the estimates from a simulated assessment, and the true means."""

from pathlib import Path

import matplotlib.pyplot as plt

import irtsae

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "results" / "areas.png"


def main() -> None:
    simulation = irtsae.simulate(students=600, areas=24, sampled_areas=20, items=14, random_seed=1)
    model = irtsae.JointModel(
        simulation.assessment(), student_formula="female + ses", area_formula="spending"
    )
    fit = irtsae.sample(model, random_seed=1)

    figure, ax = plt.subplots(figsize=(7.5, 4.8), layout="constrained")
    irtsae.plots.areas(fit, ax=ax)
    names = [label.get_text() for label in ax.get_yticklabels()]
    truth = simulation.areas.set_index("area").loc[names, "true_mean"]
    ax.scatter(truth, ax.get_yticks(), marker="|", s=70, color="black", label="True mean", zorder=4)
    ax.legend(loc="lower right", frameon=False)
    ax.set_title("Area means from 600 simulated students and 14 items", loc="left")
    figure.savefig(PICTURE, dpi=130)


if __name__ == "__main__":
    main()
