"""`fit.idata` goes to ArviZ as it is."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest

import irtsae

# arviz-plots 1.3 uses defaults that xarray 2026.12 deprecates; the warnings are not about our data.
upstream = pytest.mark.filterwarnings("ignore::FutureWarning:arviz_(plots|stats|base)")


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


# ArviZ divides 0 by 0 for the R-hat of a fixed value, here the 2PL's c.
@pytest.mark.filterwarnings("ignore:invalid value encountered in scalar divide:RuntimeWarning")
def test_summary_of_everything_agrees_with_the_fit(complex_fit):
    summary, areas = az.summary(complex_fit.idata, round_to="none"), complex_fit.areas()
    assert all(name.startswith(("c[", "d[")) for name in summary.index[summary["r_hat"].isna()])
    own = summary.loc[[f"area_mean[{area}]" for area in areas["area"]]]
    np.testing.assert_allclose(own["mean"], areas["estimate"])
    np.testing.assert_allclose(own["sd"], areas["se"])
    table = complex_fit.diagnostics().table.query("variable == 'area_mean'")
    np.testing.assert_allclose(own["r_hat"], table["r_hat"])
    np.testing.assert_allclose(own["ess_bulk"], table["ess_bulk"])


@pytest.mark.parametrize(
    ("plot", "names"),
    [
        ("plot_trace", ["sigma_u", "Gamma"]),
        pytest.param("plot_rank", ["sigma_u"], marks=upstream),
        pytest.param("plot_forest", ["Gamma", "beta"], marks=upstream),
        ("plot_energy", None),
    ],
)
def test_plots_draw_from_a_loaded_fit(small_fit, tmp_path, plot, names):
    small_fit.save(tmp_path / "fit.nc")
    keywords = {"var_names": names} if names else {}
    collection = getattr(az, plot)(irtsae.load(tmp_path / "fit.nc").idata, **keywords)
    figure = collection.viz["figure"].item()
    figure.canvas.draw()
    assert sum(len(ax.lines) + len(ax.collections) for ax in figure.axes) >= 2
