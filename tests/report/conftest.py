from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.figure import Figure

import irtsae

ODD_AREAS = [
    "<img src=x onerror=document.title='run'>",
    "</td><script>document.title='run'</script>",
    r"$\nosuchcommand{$ & {{ 7 * 7 }}",
    "São Tomé 北京",
]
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
