import pytest

from examples import gdp, paper
from tests.models import KINDS, POSTERIORS, PRIORS
from tests.tools import assert_mean


@pytest.mark.slow
def test_paper(tmp_path, capsys):
    results = paper.main(1000, tmp_path)
    for kind, idata in zip(KINDS, results.values(), strict=True):
        assert_mean(idata.prior["share"], PRIORS[kind].share[0], 1e-4)
    assert "share ~ Beta(15, 5)" in capsys.readouterr().out
    assert {path.name for path in tmp_path.iterdir()} == {
        "paper_figure_1.png",
        "paper_figure_2.png",
    }


@pytest.mark.slow
def test_gdp(tmp_path):
    comparison = gdp.main(1000, tmp_path)
    for kind, row in zip(KINDS, comparison.itertuples(), strict=True):
        expected = POSTERIORS[kind].log_constant
        assert row.log_evidence == pytest.approx(expected, abs=4.5 * row.nse + 0.005)
    assert (tmp_path / "gdp.png").exists()
