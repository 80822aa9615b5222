import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_sysprior as sysprior
from tests.plots.conftest import saved
from tests.plots.tools import labels


def test_a_system_brings_its_triangle_and_labels(ar):
    ax = sysprior.plot_joint(ar.result, ar.system)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("phi[1]", "phi[2]")
    assert labels(ax) == ["Composite prior", "Posterior"]
    assert sysprior.plot_joint(ar.result, ar.system, ax=ax, groups="prior", label="again") is ax
    (triangle,) = ax.patches
    assert triangle.get_xy()[:3].tolist() == [[-2, -1], [2, -1], [0, 1]]


def test_the_model_tells_that_a_name_holds_coefficients(ar):
    options = {"groups": "prior", "kind": "scatter"}
    assert sysprior.plot_joint(None, "phi", model=ar.model, **options).patches
    assert not sysprior.plot_joint(ar.result, "phi", **options).patches
    assert not sysprior.plot_joint(ar.result, ar.system, triangle=False, **options).patches


@pytest.mark.parametrize("prob", [0.5, 0.9])
def test_a_region_holds_its_probability_and_no_more_area(ar, prob):
    ax = sysprior.plot_joint(ar.result, "phi", groups="prior", prob=prob)
    outline = ax.collections[1].get_paths()[0]
    inside = outline.contains_points(ar.prior["phi"].reshape(-1, 2))
    assert inside.mean() == pytest.approx(prob, abs=0.01)
    radii = np.hypot(*(outline.vertices - [1.2, -0.6]).T)
    np.testing.assert_allclose(radii, 0.05 * np.sqrt(-2 * np.log(1 - prob)), rtol=0.12)
    assert np.ptp(ax.get_xlim()) < 2.5 * radii.max()


def test_any_two_quantities_are_scattered(ar):
    root = (ar.phi[0] - 0.5) ** 0.5
    ax = sysprior.plot_joint(ar.result, "phi[2]", root, groups="posterior", kind="scatter")
    first, second = ar.posterior["phi"].reshape(-1, 2).T
    kept = first >= 0.5
    expected = np.column_stack([second[kept], np.sqrt(first[kept] - 0.5)])
    np.testing.assert_allclose(ax.get_lines()[0].get_xydata(), expected)
    assert labels(ax) == [f"Posterior ({kept.mean():.0%} defined)"]


def test_separate_coefficients_and_recorded_deterministics(tmp_path):
    with pm.Model() as model:
        a, b = pm.Normal("a"), pm.Deterministic("b", pm.Normal("raw") / 2)
    values = np.random.default_rng(0).normal(size=(2, 1, 50))
    result = saved(model, tmp_path, posterior={"a": values[0], "b": values[1]})
    ax = sysprior.plot_joint(result, sysprior.AR([a, b]), kind="scatter")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
    np.testing.assert_array_equal(ax.get_lines()[0].get_xydata(), values[:, 0].T)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["sigma"], {}, "two elements between them"),
        (["phi", "sigma"], {}, "two elements between them"),
        (["phi[0]", "sigma"], {}, r"no element 'phi\[0\]'"),
        (["psi"], {}, "no variable 'psi'"),
        (["phi"], {"kind": "hexagons"}, "`kind` must be"),
        (["phi"], {"smoothing": 0}, "`smoothing`"),
    ],
)
def test_bad_input_leaves_no_figure(ar, arguments, options, message):
    with pytest.raises(ValueError, match=message):
        sysprior.plot_joint(ar.result, *arguments, **options)
    assert not plt.get_fignums()


def test_what_has_no_joint_density(ar, var):
    with pytest.raises(ValueError, match="two lags"):
        sysprior.plot_joint(var.result, var.system)
    with pytest.raises(ValueError, match="kind='scatter'"):
        sysprior.plot_joint(ar.result, "sigma", ar.phi[0] > 9)
