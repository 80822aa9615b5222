import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from matplotlib.dates import date2num
from numpy.testing import assert_allclose

import pymc_sysprior as sysprior
from tests.estimation.models import result_of, trend_model, walk_data
from tests.plots.tools import curve, labels, line
from tests.statistics.support import value

DATA = pd.DataFrame(
    np.random.default_rng(0).normal(size=(12, 2)),
    pd.period_range("2010Q1", periods=12, freq="Q"),
    ["output", "inflation"],
)


@pytest.fixture(scope="module")
def paths():
    with trend_model():
        idata = sysprior.sample_prior_predictive(100, random_seed=1)
        return sysprior.sample_paths(idata, horizon=4, group="prior", random_seed=1)


def bars(ax):
    """Return the feet and the heights of each part's bars."""
    return {
        x.get_label(): np.array([(b.get_y(), b.get_height()) for b in x]).T for x in ax.containers
    }


def test_a_fan_shows_the_quantiles_by_date_with_the_data(paths):
    output, cycle, demand = sysprior.plot_paths(paths, ["output", "cycle", "demand"], prob=0.8)
    assert labels(output) == ["Median", "80% band", "Data"]
    assert demand.get_title() == "demand shock"
    draws = paths["states"].sel(state="cycle")
    assert_allclose(curve(cycle, "Median"), [date2num(paths["time"]), draws.median(axis=(0, 1))])
    band = cycle.collections[0].get_paths()[0].vertices
    last = band[band[:, 0] == band[:, 0].max(), 1]
    assert_allclose([last.min(), last.max()], np.quantile(draws[..., -1], [0.1, 0.9]))
    [data] = [x for x in output.get_lines() if x.get_gid() == "Data"]
    assert_allclose(data.get_ydata()[:30], walk_data()["output"])
    assert len(output.patches) == 1


def test_a_level_that_the_data_leave_open_says_so_in_its_panel():
    text = "pi = 0.5*pi(-1) + e; p = p(-1) + pi/4;"
    with pm.Model() as model:
        economy = sysprior.from_equations(
            text, variables="pi p", shocks={"e": pm.HalfNormal("sd")}, observed="pi"
        )
        sysprior.likelihood("y", economy, DATA["inflation"].rename("pi"))
        paths = sysprior.sample_paths(
            result_of(model, sd=np.ones((1, 3))), horizon=4, group="prior"
        )
    inflation, level = sysprior.plot_paths(paths)
    assert labels(inflation)[0] == "Median"
    assert "say\nnothing about its level" in level.texts[0].get_text()
    with pytest.raises(ValueError, match="No draw of 'p' is finite"):
        sysprior.plot_paths(paths, "p")


def test_runs_share_axes_and_any_draws_with_dates_can_be_shown(paths):
    ax = sysprior.plot_paths(paths, "output", date=slice("2007", None), label="one")
    sysprior.plot_paths(paths + 1, "output", date=slice("2007", None), label="two", ax=ax)
    assert sorted(labels(ax)) == ["Data", "one", "two"]
    assert line(ax, "one").get_color() != line(ax, "two").get_color()
    assert len(curve(ax, "one")[0]) == 10
    growth = paths["states"].diff("time")
    assert [x.get_title() for x in sysprior.plot_paths(growth)] == ["trend", "cycle"]
    one = growth.sel(state="trend")
    weights = np.where(np.arange(100) == 7, 0, -np.inf)[None]
    ax = sysprior.plot_paths(one.assign_coords(log_weights=(("chain", "draw"), weights)))
    assert_allclose(curve(ax, "Median")[1], one[0, 7])
    ax = sysprior.plot_paths(one.where(one["draw"] < 75))
    assert labels(ax)[0] == "Median (75% defined)"


def test_faults_of_a_fan_are_named(paths):
    with pytest.raises(ValueError, match=r"no variable 'gap'.*states \['trend', 'cycle'\]"):
        sysprior.plot_paths(paths, "gap")
    with pytest.raises(ValueError, match="nothing to plot"):
        sysprior.plot_paths(paths * np.nan, "trend")
    with pytest.raises(TypeError, match="result of `sample_paths`"):
        sysprior.plot_paths(paths["variables"].values)


def test_contributions_are_means_that_stack_up_to_the_data(var):
    options = {"variable": "inflation", "date": slice("2011", None), "baseline": True}
    ax = sysprior.plot_shock_contributions(var.result, var.system, DATA, **options)
    parts = bars(ax)
    assert list(parts) == ["output", "inflation", "Start and intercepts"]
    each = sysprior.shock_contributions(sysprior.VAR(var.draws), DATA.to_numpy(), variable=1)
    assert_allclose(parts["output"][1], value(each).mean(axis=(0, 1))[4:, 0])
    assert_allclose(curve(ax, "Smoothed variable")[1], DATA["inflation"][4:])
    (_, first), (foot, second) = parts["output"], parts["inflation"]
    assert_allclose(foot, np.where(first * second > 0, first, 0))


def test_shares_fill_each_bar_also_when_shocks_are_grouped_or_left_out(var):
    axes = sysprior.plot_fevd(var.result, var.system, 6, shock={"Demand": ["output"]})
    parts = bars(axes[1])
    assert list(parts) == ["Demand", "Other shocks"]
    expected = value(sysprior.fevd(sysprior.VAR(var.draws), 6, variable=1, shock=0))
    assert_allclose(parts["Demand"][1], expected.mean(axis=(0, 1)))
    assert_allclose(parts["Other shocks"].sum(axis=0), 1)
    with pytest.raises(ValueError, match="several groups"):
        sysprior.plot_fevd(var.result, var.system, shock={"a": 0, "b": [0, 1]})


def test_plain_numbers_need_no_draws_and_a_batch_has_a_panel_for_each_member():
    panel = sysprior.AR([[0.5], [0.0]])
    axes = sysprior.plot_shock_contributions(None, panel, np.array([[4.0, 3, 1], [1, 2, 3]]))
    assert_allclose([curve(x, "Sum of the shocks")[1] for x in axes], [[0, 1, 0], [0, 2, 3]])
    with pytest.raises(ValueError, match="NaN at every draw"):
        sysprior.plot_fevd(None, sysprior.AR([0.5], 0.0))


def test_shocks_without_names_are_among_the_others():
    with pm.Model():
        var = sysprior.rotate("q", sysprior.VAR([[[0.5, 0], [0.3, 0.4]]]), shocks=["policy"])
        options = {"variable": 1, "group": "marginal", "draws": 50}
        shares = bars(sysprior.plot_fevd(None, var, 4, **options))
        ax = sysprior.plot_shock_contributions(None, var, DATA.to_numpy(), **options)
    assert list(shares) == list(bars(ax)) == ["policy", "Other shocks"]
    assert_allclose(shares["Other shocks"].sum(axis=0), 1)
    plain = sysprior.VAR([[[0.5, 0], [0.3, 0.4]]])
    total = value(sysprior.shock_contributions(plain, DATA.to_numpy(), variable=1)).sum(axis=-1)
    assert_allclose(curve(ax, "Sum of the shocks")[1], total, atol=1e-12)


def test_alternatives_are_medians_beside_the_baseline_and_assumptions_are_marked(paths):
    stated = xr.full_like(paths["data"], np.nan)
    other = (paths + 1).assign(assumed=stated.where(~paths["future"], 7.0))
    other["lower"] = stated.where(~paths["future"], -2.0)
    ax = sysprior.plot_paths({"Baseline": paths, "Boom": other}, "output", prob=0.5)
    assert labels(ax) == ["Baseline", "Boom", "50% band", "Data", "Assumed", "Floor"]
    assert_allclose(curve(ax, "Boom")[1], curve(ax, "Baseline")[1] + 1)
    assert line(ax, "Boom").get_color() != line(ax, "Baseline").get_color()
    assert sum(len(x.get_paths()) for x in ax.collections) == 1
    marks = {x.get_gid(): x.get_ydata() for x in ax.get_lines()}
    assert_allclose(marks["Assumed"], [np.nan] * 30 + [7] * 4)
    assert_allclose(marks["Floor"], [np.nan] * 30 + [-2] * 4)
    with pytest.raises(ValueError, match="different variables"):
        sysprior.plot_paths({"a": paths, "b": paths["states"]})


def test_a_decomposition_that_the_user_made_has_the_same_bars():
    var = sysprior.VAR([[[0.5, 0], [0.3, 0.4]]], variables=list(DATA))
    parts = sysprior.shock_contributions(var, DATA)
    ax = sysprior.plot_shock_contributions(None, 2 * parts, variable="inflation", date="2011")
    assert ax.get_title() == "inflation"
    assert_allclose(bars(ax)["output"][1], 2 * value(parts)[4:8, 1, 0])
    with pytest.raises(TypeError, match="plotted as it is"):
        sysprior.plot_shock_contributions(None, parts, DATA)
    with pytest.raises(TypeError, match=r"has the axes \('time', 'variable'\)"):
        sysprior.plot_shock_contributions(None, parts.sum(axis=-1))


def test_a_mode_or_a_calibration_stands_for_draws():
    ax = sysprior.plot_impulse_response(None, sysprior.AR([0.5]), 2)
    assert_allclose(curve(ax, "Calibration")[1], [1, 0.5, 0.25])
    assert labels(sysprior.plot_spectrum(None, sysprior.AR([0.5]))) == ["Calibration"]
    with pm.Model():
        cycle = sysprior.AR(pm.Normal("phi", [0.5, 0.2], 0.1))
        mode = sysprior.find_mode()
        ax = sysprior.plot_impulse_response(mode, cycle, 2)
        assert_allclose(curve(ax, "Mode")[1], [1, 0.5, 0.45], atol=1e-5)
        ax = sysprior.plot_joint(mode, cycle, groups=["marginal", "posterior"])
        assert labels(ax) == ["Marginal prior", "Mode"]
        ax = sysprior.plot_statistic(mode, "phi[1]", groups=["marginal", "posterior"])
        assert_allclose(line(ax, "Mode").get_xdata(), 0.2, atol=1e-5)
        ax = sysprior.plot_shock_contributions(mode, cycle, [1.0, 1, 2])
        assert_allclose(curve(ax, "Sum of the shocks")[1], [0, 0, 1.3], atol=1e-5)


def test_long_names_are_the_titles(tmp_path):
    var = sysprior.VAR([[[0.5, 0], [0.3, 0.4]]], variables=list(DATA), shocks=["d", "s"])
    var.long_names = {"output": "GDP in $", "d": "Demand"}
    assert sysprior.plot_impulse_response(None, var)[0, 0].get_title() == r"Demand → GDP in \$"
    first, second = sysprior.plot_fevd(None, var)
    assert (first.get_title(), second.get_title()) == (r"GDP in \$", "inflation")
    assert list(bars(first)) == ["Demand", "s"]
    ax = sysprior.plot_paths(sysprior.evaluate(None, sysprior.smoothed(var, DATA)), "output")
    assert (ax.get_title(), labels(ax)) == (r"GDP in \$", ["Path"])
    with pm.Model():
        sysprior.likelihood("y", var, DATA)
        paths = sysprior.sample_paths(None, draws=3)
    paths.to_netcdf(tmp_path / "paths.nc")
    assert sysprior.plot_paths(xr.load_dataset(tmp_path / "paths.nc"), "d").get_title() == "Demand"
    change = sysprior.revision(var, DATA[:-1], DATA, 1, variable="inflation")
    parts = bars(sysprior.plot_shock_contributions(None, change))
    news = DATA["output"].iloc[-1] - 0.5 * DATA["output"].iloc[-2]
    assert_allclose(parts[r"GDP in \$"][1], [0] * 12 + [0.3 * news], atol=1e-12)
