"""Printing and saving what the examples find."""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr


def print_table(title, columns, rows):
    """Print medians and 90% intervals.

    ``columns`` maps headings to groups of draws. ``rows`` maps labels to the name of a scalar
    variable, or to a function that computes one from a group.
    """

    def cell(draws, row):
        values = row(draws) if callable(row) else draws[row]
        median, low, high = np.nanquantile(values, [0.5, 0.05, 0.95])
        return f"{median:.2f} [{low:.2f}, {high:.2f}]"

    cells = {name: [cell(x, row) for row in rows.values()] for name, x in columns.items()}
    print(f"\n{title}: median [90% interval]\n")
    print(pd.DataFrame(cells, index=list(rows)).to_string(), end="\n\n")


def print_diagnostics(results):
    """Print how well NUTS did on each of the named results."""
    for name, idata in results.items():
        # A condition is recorded as a constant 1, which has no R-hat.
        varying = {k: x for k, x in idata.posterior.data_vars.items() if x.std() > 0}
        draws = xr.Dataset(varying)
        size = min(float(x.min()) for x in az.ess(draws).data_vars.values())
        divergences = int(idata.sample_stats["diverging"].sum())
        text = f"{name}: smallest effective sample size {size:.0f}, {divergences} divergences"
        if draws.sizes["chain"] > 1:
            r_hat = max(float(x.max()) for x in az.rhat(draws).data_vars.values())
            text += f", largest R-hat {r_hat:.3f}"
        print(text)


def save(figure, output, name):
    """Write the figure to ``<output>/<name>.png``."""
    path = Path(output) / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
    plt.close(figure)
    print(f"Saved {path}")


def print_quantiles(title, rows):
    """Print the 16, 50 and 84% points, as papers on VARs do. ``rows`` maps labels to draws."""
    points = {label: np.quantile(x, [0.16, 0.5, 0.84]) for label, x in rows.items()}
    table = pd.DataFrame.from_dict(points, orient="index", columns=["16%", "50%", "84%"])
    print(f"\n{title}\n\n{table.round(3).to_string()}\n")
