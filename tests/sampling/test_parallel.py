import concurrent.futures
import multiprocessing
import os
import signal
import sys
import time

import numpy as np
import psutil
import pymc as pm
import pytest

import pymc_sysprior as sysprior
from pymc_sysprior._compat.results import result_groups
from pymc_sysprior.sampling import parallel
from pymc_sysprior.sampling.smc import driver as smc
from pymc_sysprior.sampling.smc import rejection
from tests.models import ar2_model
from tests.tools import standard_normal

SEEDED = {"random_seed": 7, "progressbar": False}


def draws(model, **options):
    idata = sysprior.sample_smc(300, chains=3, model=model, **SEEDED, **options)
    prior = sysprior.sample_prior_predictive(600, "rejection", model=model, **SEEDED, **options)
    return [*result_groups(idata).values(), *result_groups(prior).values()]


def assert_same(first, second):
    assert [a.equals(b) for a, b in zip(first, second, strict=True)] == [True] * len(first)


@pytest.fixture(scope="module")
def serial():
    model = ar2_model("beta")
    return model, draws(model, cores=1)


@pytest.mark.parametrize("platform", ["linux", "win32"])
def test_local_workers_give_the_same_draws(serial, platform, monkeypatch):
    monkeypatch.setattr(parallel, "_FORKS", platform == sys.platform)
    monkeypatch.setattr(rejection, "_PARALLEL_SECONDS", 0)
    assert_same(draws(serial[0], cores=2), serial[1])
    assert not multiprocessing.active_children()


def test_an_executor_gives_the_same_draws(serial):
    with concurrent.futures.ThreadPoolExecutor(2) as executor:
        assert_same(draws(serial[0], executor=executor), serial[1])


@pytest.mark.slow
def test_fresh_processes_give_the_same_draws(serial):
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, mp_context=context) as executor:
        assert_same(draws(serial[0], executor=executor), serial[1])


def model_with(function):
    with standard_normal() as model:
        statistic = sysprior.blackbox(function, model["x"], shape=())
        sysprior.potential("r", statistic, pm.Normal.dist(1, 1))
    return model


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_dask_gives_the_same_draws_though_a_worker_is_killed(serial, tmp_path):
    from dask.distributed import Client, LocalCluster

    parent, token = os.getpid(), tmp_path / "killed"

    def kill_the_first_worker(x):
        if os.getpid() != parent and not token.exists():
            token.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return x

    model = model_with(kill_the_first_worker)
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as client:
        assert_same(draws(model, executor=client.get_executor()), draws(model, cores=1))
        assert_same(draws(serial[0], executor=client), serial[1])
        options = {"chains": 2, "move": "hamiltonian", "model": serial[0]} | SEEDED
        remote = sysprior.sample_smc(200, executor=client, **options)
        assert remote.posterior.equals(sysprior.sample_smc(200, cores=1, **options).posterior)
    assert token.exists()


@pytest.mark.skipif(sys.platform != "linux", reason="workers are processes on Linux alone")
class TestProcesses:
    def test_ctrl_c_returns_the_finished_chains_and_leaves_no_process(self, monkeypatch):
        model = model_with(np.positive)
        expected = sysprior.sample_smc(200, chains=2, cores=1, model=model, **SEEDED)
        run_chain = smc._run_chain

        def later_chains_hang(target, settings, draws, seed, report):
            if seed.spawn_key[-1] < 2:
                return run_chain(target, settings, draws, seed, report)
            report("hanging")
            time.sleep(600)

        hanging = set()

        def press_ctrl_c(position, text, share=None):
            if text == "hanging":
                hanging.add(position)
            if len(hanging) == 2:
                for process in (*multiprocessing.active_children(), psutil.Process()):
                    os.kill(process.pid, signal.SIGINT)

        run_jobs = parallel.run_jobs
        monkeypatch.setattr(smc, "_run_chain", later_chains_hang)
        monkeypatch.setattr(
            smc, "run_jobs", lambda *a, **k: run_jobs(*a, **k | {"progress": press_ctrl_c})
        )
        children = set(psutil.Process().children())
        handler = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            with pytest.warns(UserWarning, match="2 of 4 chains"):
                idata = sysprior.sample_smc(200, cores=2, model=model, **SEEDED)
        finally:
            signal.signal(signal.SIGINT, handler)
        assert idata.posterior["x"].equals(expected.posterior["x"])
        assert set(psutil.Process().children()) <= children

    @pytest.mark.parametrize(
        ("fail", "error", "message"),
        [
            (lambda: 1 / 0, ZeroDivisionError, "division"),
            (lambda: os._exit(1), RuntimeError, "died"),
        ],
    )
    def test_a_failing_worker_stops_the_run(self, fail, error, message):
        parent = os.getpid()
        model = model_with(lambda x: x if os.getpid() == parent else fail())
        with pytest.raises(error, match=message):
            sysprior.sample_smc(200, cores=2, model=model, **SEEDED)
        assert not multiprocessing.active_children()
