import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from statsmodels.tsa.arima_process import arma_acovf, arma_impulse_response

import pymc_sysprior as sysprior
from tests.plots.conftest import saved
from tests.plots.tools import curve, labels, line


def spectra(values, periods):
    z = np.exp(-2j * np.pi / periods)
    phi, sigma = values["phi"].reshape(-1, 2), values["sigma"].reshape(-1, 1)
    return sigma**2 / (2 * np.pi * np.abs(1 - phi[:, :1] * z - phi[:, 1:] * z**2) ** 2)


def test_the_spectrum_is_the_median_against_periods(ar):
    ax = sysprior.plot_spectrum(ar.result, ar.system)
    assert labels(ax) == ["Composite prior", "Posterior"]
    periods, median = curve(ax, "Posterior")
    np.testing.assert_allclose(median, np.median(spectra(ar.posterior, periods), axis=0))
    assert (ax.get_xlim(), ax.get_xlabel(), ax.get_yscale()) == ((2, 128), "Period", "log")
    (band,) = ax.patches
    assert (band.get_x(), band.get_width()) == (8, 24)


def test_runs_are_overlaid_in_their_own_colours(ar):
    _, ax = plt.subplots()
    options = {"ax": ax, "periods": (6, np.inf), "normalize": True, "log": False, "draws": 2}
    for group in ("prior", "posterior"):
        assert (
            sysprior.plot_spectrum(ar.result, ar.system, groups=group, label=group, **options) is ax
        )
    assert line(ax, "prior").get_color() != line(ax, "posterior").get_color()
    assert len(ax.patches) == len(plt.get_fignums()) == 1
    periods, median = curve(ax, "prior")
    phi = ar.prior["phi"][:, 0]
    variances = [arma_acovf([1, *-x], [1], 1) for x in phi]
    expected = spectra({"phi": phi, "sigma": np.ones(2)}, periods) / variances
    np.testing.assert_allclose(median, expected.mean(axis=0))


def test_the_legend_counts_the_stationary_draws(ar):
    ax = sysprior.plot_spectrum(None, ar.system, None, groups="marginal", model=ar.model)
    assert labels(ax)[0] in [f"Marginal prior ({share}% stationary)" for share in range(23, 29)]
    assert not ax.patches


def test_the_fan_holds_the_quantiles_of_the_responses(ar):
    ax = sysprior.plot_impulse_response(
        ar.result, ar.system, 8, True, groups="prior", prob=0.8, paths=3, color="green"
    )
    responses = [arma_impulse_response([1, *-x], [1], 9) for x in ar.prior["phi"].reshape(-1, 2)]
    responses = np.cumsum(responses, axis=1) * ar.prior["sigma"].reshape(-1, 1)
    np.testing.assert_allclose(curve(ax, "Composite prior")[1], np.median(responses, axis=0))
    (band,) = ax.collections
    corners = band.get_paths()[0].vertices
    ends = np.unique(corners[corners[:, 0] == 4, 1])
    np.testing.assert_allclose(ends, np.quantile(responses[:, 4], [0.1, 0.9]))
    assert sum(x.get_color() == "green" for x in ax.get_lines()) == 4
    assert ax.get_ylabel() == "Cumulative response"


def test_a_var_is_a_grid_of_variables_by_shocks(var):
    axes = sysprior.plot_impulse_response(var.result, var.system, 4)
    assert [ax.get_title() for ax in axes[1]] == ["output → inflation", "inflation → inflation"]
    expected = np.median(np.linalg.matrix_power(var.draws[:, :, 0], 3), axis=(0, 1))
    drawn = [[curve(ax, "Posterior")[1][3] for ax in row] for row in axes]
    np.testing.assert_allclose(drawn, expected)
    assert [ax.get_xlabel() for ax in axes[:, 0]] == ["", "Horizon"]
    sysprior.plot_impulse_response(
        None, var.system, 4, groups="marginal", model=var.model, ax=axes, draws=100
    )
    (legend,) = axes[0, 0].figure.legends
    assert [text.get_text() for text in legend.get_texts()] == ["Posterior", "Marginal prior"]


def test_selections_drop_axes(var):
    _, given = plt.subplots(2)
    axes = sysprior.plot_impulse_response(var.result, var.system, 2, shock="inflation", ax=given)
    assert list(axes) == list(given)
    assert [ax.get_title() for ax in axes] == ["inflation → output", "inflation → inflation"]
    axes = sysprior.plot_spectrum(var.result, var.system, normalize=True, draws=20)
    assert [ax.get_title() for ax in axes] == ["output", "inflation"]


def test_a_batch_has_a_panel_for_each_member(tmp_path):
    with pm.Model(coords={"country": ["US", "UK"]}) as model:
        system = sysprior.AR(pm.Normal("rho", dims="country")[:, None])
    result = saved(model, tmp_path, posterior={"rho": np.tile([0.5, 1.5], (1, 10, 1))})
    axes = sysprior.plot_impulse_response(result, system, 2)
    assert [ax.get_title() for ax in axes] == ["US", "UK"]
    assert [curve(ax, "Posterior")[1][2] for ax in axes] == [0.25, 2.25]
    explosive = sysprior.AR([model["rho"][1]])
    with pytest.raises(ValueError, match="None of the 10 draws in 'posterior' is stationary"):
        sysprior.plot_spectrum(result, explosive)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"groups": "composite"}, ValueError, "`groups` must be"),
        ({"groups": "prior"}, TypeError, "needs the model"),
        ({"prob": 90}, ValueError, "`prob` must be"),
        ({"paths": -1}, ValueError, "`paths` must be"),
        ({"color": "nice"}, ValueError, "`color` must be"),
        ({"ax": "left"}, TypeError, "`ax` must be"),
        ({"ax": []}, ValueError, r"needs axes of shape \(2, 2\)"),
        ({"shock": "oil"}, ValueError, "Unknown shock"),
    ],
)
def test_bad_input_leaves_no_figure(var, options, error, message):
    with pytest.raises(error, match=message):
        sysprior.plot_impulse_response(var.result, var.system, 2, **options)
    assert not plt.get_fignums()


def test_a_system_must_belong_to_the_draws(ar, var):
    with pytest.raises(ValueError, match=r"lack the parameters \['coefs'\]"):
        sysprior.plot_impulse_response(ar.result, var.system)
    with pytest.raises(ValueError, match="depends on no parameter"):
        sysprior.plot_spectrum(ar.result, sysprior.AR([0.5]))
    with pytest.raises(TypeError, match="must be a system"):
        sysprior.plot_spectrum(ar.result, "phi")
    with pm.Model():
        longer = sysprior.AR(pm.Normal("phi", shape=3))
    with pytest.raises(ValueError, match="another model"):
        sysprior.plot_impulse_response(ar.result, longer)
