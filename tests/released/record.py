"""Write everything in `recorded/`, with the code of the release (commit f80f607).

From the root of the repository:

    release=$(mktemp -d)
    git archive f80f607 irtsae | tar -x -C "$release"
    git archive 5e2216f docs notebooks README.md | tar -x -C "$release"
    PYTHONPATH="$release:." .venv/bin/python -P -m tests.released.record

The tests beside this file hold today's code to the record: a program written for the release keeps
working, and what it saved opens whole. They and this script hold documented names. Record again to
pin more, never to make a test pass. Saved fits and the study are written only if they are absent.
"""

import hashlib
import re
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import irtsae
from tests.released import commands, frequentist, models, reductions, studies, surface
from tests.released.designs import DESIGNS, built, sampled
from tests.released.references import FOLDER, write

RELEASE = "b3372e99c82ffe38"  # the start of the SHA-256 of its source files


def require_release():
    package = Path(irtsae.__file__).parent
    sources = b"".join(path.read_bytes() for path in sorted(package.rglob("*.py")))
    if not hashlib.sha256(sources).hexdigest().startswith(RELEASE):
        sys.exit(f"{package} is not the released code.\n\n{__doc__}")


def record_design(design):
    model, path = built(design), FOLDER / f"{design}.nc"
    if not path.exists():
        sampled(model).save(path)
    fit, points = irtsae.load(path), models.seeded_points(model)
    return {
        "specification": models.specification(model),
        "variables": models.variables(model),
        "points": points,
        "densities": models.densities(model, points),
        "layout": models.layout(fit),
        "draws": models.draws(fit),
        "deterministic": reductions.deterministic(fit),
        "seeded": reductions.seeded(fit),
        "checked": reductions.checked(fit),
    }


def documented(members):
    """Those that the released manual, or their class's docstring, names."""
    root = Path(irtsae.__file__).parents[1]
    manual = "".join(page.read_text() for page in [*root.rglob("*.md"), *root.rglob("*.ipynb")])

    def shown(kind, name):
        return re.search(rf"\b{name}\b", manual + getattr(irtsae, kind).__doc__)

    return {path: facts for path, facts in members.items() if shown(*path.split("."))}


def in_empty_folder(function, *arguments):
    with TemporaryDirectory() as folder:
        return function(*arguments, Path(folder))


def main():
    require_release()
    FOLDER.mkdir(exist_ok=True)
    write("designs", {design: record_design(design) for design in DESIGNS})
    study = studies.outcome(studies.run(studies.SAVED, random_seed=1))
    fit = irtsae.load(FOLDER / "schools.nc")
    tables = {"frequentist": frequentist.tables(), "refitted": reductions.refitted(fit)}
    write("tables", tables | {"study": study})
    interface = {
        "names": surface.names(),
        "members": documented(in_empty_folder(surface.members, fit)),
        "flags": commands.flags(),
        "outputs": {run: in_empty_folder(commands.outputs, run) for run in commands.RUNS},
    }
    write("interface", interface)


if __name__ == "__main__":
    main()
