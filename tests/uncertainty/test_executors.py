"""The same seed gives the same result, whoever does the work."""

import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import pandas as pd
import pytest

import lpafit


def everything(fit, **pool):
    draws = lpafit.bootstrap(fit, 300, seed=3, **pool)
    return [
        draws.params,
        draws.sigma,
        lpafit.classify(draws, **pool).table,
        lpafit.mcmc(fit, seed=3, **pool).params,
        lpafit.forecast(draws, 3, n=9000, seed=3, **pool).bands,
        lpafit.probe(fit, 200, seed=3, **pool).table,
    ]


def assert_same(ours, theirs):
    for one, other in zip(ours, theirs, strict=True):
        pd.testing.assert_frame_equal(one, other, check_exact=True)


@pytest.fixture(scope="module")
def fit(birds):
    """Of a model that no worker has seen, so that each must build its kernels from the text."""
    model = lpafit.Model(
        parameters={"g": {"start": 2, "min": 0}, "k": {"start": 0.01, "min": 0}},
        next={"N": "g * N / exp(k * N)"},
    )
    return lpafit.fit(birds(0, b=14, sd=0.1), model, noise="environmental")


class Killing:
    """An executor that kills a worker after it has been given some work."""

    def __init__(self, client):
        self.client, self.inner, self.futures = client, client.get_executor(pure=False), []

    def submit(self, *arguments):
        self.futures.append(self.inner.submit(*arguments))
        if len(self.futures) == 4:
            self.futures[0].result()
            self.killed = min(self.client.run(os.getpid).values())
            os.kill(self.killed, getattr(signal, "SIGKILL", signal.SIGTERM))
        return self.futures[-1]


def test_threads_and_spawned_processes(fit):
    alone = everything(fit, workers=1)
    assert_same(alone, everything(fit, workers=2))
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        assert_same(alone, everything(fit, executor=executor))
    assert not alone[0].equals(lpafit.bootstrap(fit, 300, seed=4).params)


def test_dask_also_when_a_worker_is_killed(fit, run):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    alone = everything(fit, workers=1)
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        assert os.getpid() not in client.run(os.getpid).values()
        assert_same(alone, everything(fit, executor=client.get_executor()))
        command = ("fit", "example-ricker", "--bootstrap", 200, "--seed", 1, "--json")
        assert run(*command, "--scheduler", cluster.scheduler_address)[:2] == run(*command)[:2]
        killing = Killing(client)
        assert_same(alone, everything(fit, executor=killing))
        assert killing.killed not in client.run(os.getpid).values()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send one process a Ctrl-C")
def test_ctrl_c_stops_work_that_would_take_hours():
    script = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from lpafit.cli.app import main; from lpafit.uncertainty import bootstrap as b\n"
        "chunk = b._chunk\n"
        "b._chunk = lambda *a: (chunk(*a), print('working', flush=True))[0]\n"
        "main(['fit', 'example', '--method', 'counts', '--bootstrap', '900000'])"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        try:
            assert process.stdout.readline().startswith("working")
            process.send_signal(signal.SIGINT)
            _, errors = process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == 130
    assert "Traceback" not in errors


VANISHING = """
import sys, threading
from distributed import LocalCluster
cluster = LocalCluster(n_workers=1, processes=False, protocol="tcp", host="127.0.0.1",
                       dashboard_address=None, threads_per_worker=1)
from lpafit.uncertainty import bootstrap
bootstrap._chunk.__code__ = (lambda *_: __import__("os")._exit(0)).__code__
print(cluster.scheduler_address, flush=True)
threading.Event().wait(300)
"""


def test_a_scheduler_that_goes_away_costs_only_the_work_that_it_had(tmp_path):
    """The scheduler's process ends when its worker begins the first chunk."""
    command = [sys.executable, "-m", "lpafit", "fit", "example-ricker", "--bootstrap", "500"]
    with subprocess.Popen([sys.executable, "-c", VANISHING], stdout=subprocess.PIPE) as scheduler:
        try:
            address = scheduler.stdout.readline().decode().strip()
            command += ["--scheduler", address, "--save", tmp_path / "fit.json"]
            done = subprocess.run(command, capture_output=True, text=True, timeout=200)
        finally:
            scheduler.kill()
    assert done.returncode == 2
    assert "The Dask scheduler went away, with 0 of" in done.stderr
    assert "Traceback" not in done.stderr
    assert "Estimates" in done.stdout
    assert list(lpafit.load(tmp_path / "fit.json").params.index) == ["b", "c"]
