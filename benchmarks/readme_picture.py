"""Draw docs/results/areas.png by running the README's own example."""

import re

import matplotlib.pyplot as plt

from benchmarks.datasets import PROJECT, RESULTS


def main() -> None:
    readme = (PROJECT / "README.md").read_text(encoding="utf-8")
    (example,) = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)
    exec(example, {})
    plt.savefig(RESULTS / "areas.png", dpi=100)


if __name__ == "__main__":
    main()
