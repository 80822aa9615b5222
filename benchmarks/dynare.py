"""The policy examples against Dynare itself: ``make compare-dynare``.

Each example's equations, or its whole .mod file, go to Dynare unchanged. The comparison fails if a
difference exceeds its tolerance. It needs Octave and Dynare (on Debian, ``apt-get install
dynare``). Smets and Wouters run on simulated data, unless the path of the real data is given.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_sysprior as sysprior
from benchmarks.common import header, row
from examples import andrle_benes, projection_model, smets_wouters, sticky_prices

MISSING = "It needs Octave and Dynare. On Debian: apt-get install dynare"
HORIZON = 40
PATHS, LIKELIHOODS = 1e-8, 1e-6
# In standard errors. Dynare's search has only finite differences for a gradient.
MODES = 1e-4
# By default Dynare stops updating the filter's gain once it moves by less than 1e-6.
EXACT = "options_.riccati_tol = 1e-14;\n"
RESPONSES = f"""
stoch_simul(order=1, irf={HORIZON + 1}, irf_plot_threshold=0, nograph, nomoments, noprint);
result = [];
for shock = 1:M_.exo_nbr
    for variable = 1:M_.orig_endo_nbr
        result = [result; oo_.irfs.([M_.endo_names{{variable}} '_' M_.exo_names{{shock}}])];
    end
end
"""


def is_installed():
    if shutil.which("octave") is None:
        return False
    command = ["octave", "--no-gui", "--quiet", "--eval", "exit(exist('dynare') == 0)"]
    return subprocess.run(command, capture_output=True, timeout=600).returncode == 0


def run_dynare(example, values, sizes, commands, data=None):
    """Return the matrix ``result`` that some commands leave behind."""
    lines = [
        f"var {' '.join(example.VARIABLES)};",
        f"varexo {' '.join(sizes)};",
        f"parameters {' '.join(values)};",
        *(f"{name} = {float(x)!r};" for name, x in values.items()),
        f"model(linear);\n{example.EQUATIONS}\nend;",
        "shocks;",
        *(f"var {name}; stderr {float(x)!r};" for name, x in sizes.items()),
        "end;",
        "" if data is None else f"varobs {' '.join(data)};",
        commands,
    ]
    return run_file("\n".join(lines), data)


def run_file(text, data=None):
    """Run a .mod file, beside the data file ``observations``, and return its ``result``."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "economy.mod").write_text(
            f"{text}\ndlmwrite('result.txt', result, 'precision', 17);\n"
        )
        if data is not None:
            series = (f"{name} = {data[name].tolist()}';\n" for name in data)
            (folder / "observations.m").write_text("".join(series))
        command = ["octave", "--no-gui", "--quiet", "--eval", "dynare economy.mod console nolog"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
        if not (folder / "result.txt").exists():
            sys.exit(f"Dynare failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
        return np.loadtxt(folder / "result.txt", delimiter=",")


def responses(example, system, values, sizes):
    """Return our responses and Dynare's, of every variable to every shock."""
    ours = sysprior.impulse_response(system, HORIZON).eval().T
    return ours, run_dynare(example, values, sizes, RESPONSES).reshape(ours.shape)


def estimation(options, then):
    """Estimate, and go on with the ``point`` reached and ``cost``, which is minus its target."""
    return f"""
    estimation(datafile=observations, mh_replic=0, nograph, consider_all_endogenous, {options});
    verbatim;
    global dataset_ dataset_info
    point = get_all_parameters(estim_params_, M_);
    options_.qz_criterium = 1 + 1e-6;
    cost = @(x) dsge_likelihood(x, dataset_, dataset_info, options_, M_, estim_params_, ...
        bayestopt_, struct('lb', -Inf, 'ub', Inf), oo_);
    {then}
    end;
    """


def likelihood_commands(values, options):
    """Have Dynare set up its likelihood, as a function of the first parameter."""
    name = next(iter(values))
    block = f"estimated_params; {name}, {values[name]!r}; end;"
    return block + estimation(f"mode_compute=0, {options}", "result = -cost(point);")


def compare_andrle_benes():
    values, sizes = andrle_benes.CENTRES, dict.fromkeys(andrle_benes.SHOCKS, 1)
    system = andrle_benes.system(parameters=values)
    yield "responses", PATHS, *responses(andrle_benes, system, values, sizes)
    commands = f"""
    shocks; var policy; periods 5; values 1; var demand; periods 1:2; values 0.5; end;
    perfect_foresight_setup(periods=400);
    perfect_foresight_solver(tolf=1e-13, tolx=1e-13);
    result = oo_.endo_simul(1:M_.orig_endo_nbr, M_.maximum_lag + (1:{HORIZON + 1}))';
    """
    shocks = {"policy": {4: 1}, "demand": [0.5, 0.5]}
    ours = sysprior.scenario(system, HORIZON, shocks=shocks, foreseen=True).eval()
    yield "a foreseen scenario", PATHS, ours, run_dynare(andrle_benes, values, sizes, commands)


def without_drift():
    """Return the projection model at its priors' means, and what Dynare gets in its place.

    Dynare needs a steady state, so it gets GDP less the drift, which we leave in.
    """
    example, data = projection_model, projection_model.load_data()
    values = {name: mean for name, (mean, _) in (example.SHARES | example.POSITIVE).items()}
    sizes = {name: mean for name, (mean, _) in example.SHOCKS.items()}
    system = example.system(values | {f"sd_{name}": x for name, x in sizes.items()})
    detrended = data.assign(gdp=data["gdp"] - values["mean_growth"] / 4 * np.arange(len(data)))
    return system, values | {"mean_growth": 0}, sizes, detrended


def compare_projection_model():
    example, data = projection_model, projection_model.load_data()
    system, still, sizes, detrended = without_drift()
    yield "responses", PATHS, *responses(example, system, still, sizes)

    names = ["gap", "neutral", "target"]
    commands = f"""
    calib_smoother(datafile=observations, diffuse_filter);
    result = [{" ".join(f"oo_.SmoothedVariables.{name}" for name in names)}];
    """
    ours = sysprior.smoothed(system, data, variable=names).eval()
    theirs = run_dynare(example, still, sizes, commands, detrended)
    yield "smoothed gap, neutral rate and target", LIKELIHOODS, ours, theirs

    # The first date resolves the diffuse start. Dynare's term for it depends on its basis.
    commands = EXACT + likelihood_commands(still, "diffuse_filter, presample=1")
    theirs = run_dynare(example, still, sizes, commands, detrended)
    yield (
        "diffuse log likelihood",
        LIKELIHOODS,
        sysprior.log_likelihood(system, data).eval(),
        theirs,
    )


def compare_smets_wouters(data):
    example, sizes = smets_wouters, dict.fromkeys(smets_wouters.SHOCKS, 1)
    values, system = example.MODE | example.FIXED, example.system(example.MODE)
    yield "responses", PATHS, *responses(example, system, values, sizes)
    options = f"presample={example.PRESAMPLE}, lik_init=1"
    commands = EXACT + likelihood_commands(values, options)
    ours = sysprior.log_likelihood(system, data, presample=example.PRESAMPLE).eval()
    yield "log likelihood", LIKELIHOODS, ours, run_dynare(example, values, sizes, commands, data)

    names = ["y", "pi", "r", "w"]
    # Dynare averages over random shocks. With all of them zero, one replication is the mean.
    commands = f"""{EXACT}
    calib_smoother(datafile=observations);
    result = [{" ".join(f"oo_.UpdatedVariables.{name}" for name in names)}];
    verbatim;
    eval('function x = randn(varargin), x = zeros(varargin{{:}}); endfunction');
    end;
    smoother2histval;
    conditional_forecast_paths; var r; periods 1:2 3:4; values 0.5 0.25; end;
    conditional_forecast(parameter_set=calibration, controlled_varexo=(e_r), replic=2, periods=12);
    ahead = [{" ".join(f"oo_.conditional_forecast.cond.Mean.{name}" for name in names)}];
    result = [result; ahead(2:end, :)];
    """
    theirs = run_dynare(example, values, sizes, commands, data)
    ours = sysprior.evaluate(None, sysprior.filtered(system, data, variable=names))
    yield "filtered variables", PATHS, ours.to_numpy(), theirs[:-12]
    held = {"conditions": {"r": [0.5, 0.5, 0.25, 0.25]}, "using": "e_r", "variable": names}
    ours = sysprior.evaluate(None, sysprior.forecast(system, data, 12, **held))
    yield "a forecast with the rate held", PATHS, ours.to_numpy(), theirs[-12:]


def compare_sticky_prices():
    path, data = sticky_prices.PATH, sticky_prices.load_data()
    text, calibrated = path.read_text() + EXACT, sysprior.from_dynare(path)
    ours = sysprior.evaluate(None, sysprior.impulse_response(calibrated, HORIZON)).to_numpy().T
    yield "responses", PATHS, ours, run_file(text + RESPONSES).reshape(ours.shape)

    with pm.Model() as model:
        economy = sysprior.from_dynare(path)
        sysprior.likelihood("us", economy, data)
        mode = sysprior.find_mode()
    table = mode.to_frame()
    # Dynare lists the shocks' sizes first.
    table = table.loc[sorted(table.index, key=lambda name: not name.startswith("SE_"))]
    search = "mode_compute=4, optim=('TolFun', 1e-10, 'NumgradAlgorithm', 3)"
    theirs = run_file(text + estimation(search, "result = point;"), data)
    scaled = (x / table["standard_error"].to_numpy() for x in (table["mode"].to_numpy(), theirs))
    yield "mode, in standard errors", MODES, *scaled

    starts = (f"{name.replace('SE_', 'stderr ')}, {x!r};" for name, x in table["mode"].items())
    text += f"estimated_params_init; {' '.join(starts)} end;\n"
    theirs = run_file(text + estimation("mode_compute=0", "result = -cost(point);"), data)
    yield "log posterior at the mode", LIKELIHOODS, mode.log_density, theirs
    found = " ".join(f"oo_.SmoothedVariables.{x}" for x in economy.variables)
    theirs = run_file(text + estimation("mode_compute=0, smoother", f"result = [{found}];"), data)
    ours = sysprior.evaluate(mode, sysprior.smoothed(economy, data), model=model).to_numpy()
    yield "smoothed variables", LIKELIHOODS, ours, theirs


def main():
    """Print a Markdown table of the largest differences."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", help="a CSV file of Smets and Wouters' data")
    path = parser.parse_args().data
    if not is_installed():
        sys.exit(MISSING)
    data = smets_wouters.read_data(path) if path else smets_wouters.simulate()
    comparisons = {
        "Andrle and Benes": compare_andrle_benes(),
        "Projection model": compare_projection_model(),
        "Smets and Wouters": compare_smets_wouters(data),
        "Sticky prices": compare_sticky_prices(),
    }
    header("Quantity", "Values", "Largest difference", "Tolerance")
    agreed = True
    for name, results in comparisons.items():
        for quantity, tolerance, ours, theirs in results:
            difference = np.abs(ours - theirs).max()
            agreed &= difference <= tolerance
            row(f"{name}: {quantity}", np.size(ours), f"{difference:.1e}", f"{tolerance:.0e}")
    sys.exit(None if agreed else "Dynare disagrees.")


if __name__ == "__main__":
    main()
