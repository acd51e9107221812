from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import irtsae
from irtsae.report import blocks
from tests.helpers import short_fit

ODD_AREAS = [
    "<img src=x onerror=document.title='run'>",
    "</td><script>document.title='run'</script>",
    r"$\nosuchcommand{$ & {{ 7 * 7 }}",
    "São Tomé 北京",
]
ODD_SUBGROUP = r"_<b id=injected>$\no{$"
ODD_ITEM = 'M"><b id=injected>$^$'


@pytest.fixture
def ax():
    return Figure(layout="constrained").add_subplot()


@pytest.fixture(scope="session")
def odd_areas():
    return ODD_AREAS


@pytest.fixture(scope="session")
def odd_item():
    return ODD_ITEM


@pytest.fixture(scope="session")
def small_comparison(small_fit):
    return irtsae.compare_with_eblup(small_fit)


@pytest.fixture(scope="session")
def rough_fit():
    """Unconverged, with awkward labels, partial credit, a missing covariate and its own prior."""
    truth = irtsae.simulate(
        students=400, areas=12, items=6, item_model="2pl", partial_credit=1, random_seed=3
    )
    students = truth.students.rename(columns={"M02": ODD_ITEM})
    students["area"] = students["area"].replace(
        dict(zip(truth.areas["area"], ODD_AREAS, strict=False))
    )
    students.loc[::25, "ses"] = np.nan
    data = irtsae.Assessment(students, items=["M0*", ODD_ITEM], area="area", codes={2: 2})
    priors = {"area_sd": irtsae.Prior("HalfNormal", sigma=0.54321)}
    with pytest.warns(irtsae.IrtsaeWarning, match="missing"):
        model = irtsae.JointModel(data, student_formula="ses", item_model="2pl", priors=priors)
    with pytest.warns(irtsae.IrtsaeWarning, match="NOT converged"):
        return irtsae.sample(
            model, chains=1, draws=100, target_accept=0.9, random_seed=3, progressbar=False
        )


@pytest.fixture(scope="session")
def divided_fit():
    """Unconverged, by female and band, which some students lack.

    One area has no town, one sampled none, and one has no sample.
    The shares of band are the population's.
    """
    truth = irtsae.simulate(students=500, areas=7, sampled_areas=6, items=8, random_seed=5)
    bands = ["rural", "town", ODD_SUBGROUP]
    students = truth.students.assign(band=np.resize(bands, 500))
    first, second = sorted(set(students["area"]))[:2]
    names = {first: "no town", second: "town unsampled"}
    students["area"], areas = students["area"].replace(names), truth.areas.replace({"area": names})
    towns = students["area"].isin(names.values()) & students["band"].eq("town")
    students.loc[towns, "band"] = "rural"
    students.loc[::20, "band"] = None
    sizes = areas[["area"]].merge(pd.DataFrame({"band": bands, "size": 500}), how="cross")
    sizes.loc[sizes["area"].eq("no town") & sizes["band"].eq("town"), "size"] = 0
    with pytest.warns(irtsae.IrtsaeWarning, match="missing"):
        model = irtsae.JointModel(
            irtsae.Assessment(students, "M*", "area", areas=areas), item_model="2pl",
            subgroups="female,band", subgroup_sizes=sizes,
        )  # fmt: skip
    return short_fit(model)


@pytest.fixture(scope="session")
def plain_fit(small_simulation):
    """Unconverged, with one SD and the normal shape."""
    data = small_simulation.assessment()
    return short_fit(irtsae.JointModel(data, item_model="2pl", spread="common", shape="normal"), 60)


@pytest.fixture(scope="session")
def divided_report(divided_fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "divided.html"
    return irtsae.write_report(divided_fit, path, cuts=[400, 550], max_se=1000, min_cell=1)


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes most of a report's time."""
    monkeypatch.setattr(blocks, "pictures", lambda *args, **kwargs: ["data:,"])


@pytest.fixture(scope="session")
def small_report(small_fit, small_comparison, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "small.html"
    return irtsae.write_report(
        small_fit,
        path,
        comparison=small_comparison,
        cuts=[400, 550],
        command="irtsae fit 'a<b'.csv",
    )


@pytest.fixture(scope="session")
def rough_report(rough_fit, tmp_path_factory):
    return irtsae.write_report(rough_fit, tmp_path_factory.mktemp("report") / "rough.html")


class Page(HTMLParser):
    """A report's tags, and the text within each element that has an id."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.rows, self.code, self._open = [], {}, [], "", []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        if tag not in ("meta", "link", "img"):
            self._open.append((tag, dict(attrs).get("id")))
        if tag == "tr":
            self.rows.append([])

    def handle_endtag(self, tag):
        assert self._open.pop()[0] == tag

    def handle_data(self, data):
        for tag, name in self._open:
            if name:
                self.text[name] = f"{self.text.get(name, '')} {data}"
            if tag == "td":
                self.rows[-1].append(data)
            if tag == "pre":
                self.code += data


@pytest.fixture(scope="session")
def read_page():
    return Page
