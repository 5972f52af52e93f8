"""The equations do not depend on where the work is done."""

import math
import os
import pickle
import platform
import time

import joblib
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster, WorkerPlugin, get_task_stream
from scipy.signal import lfilter

import symanntex_keras as sx
from symanntex_keras.inference.clock import Clock
from symanntex_keras.inference.pipeline.searching import Searcher

CLUSTER = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
RANDOM = np.random.default_rng(0)
X = RANDOM.uniform(-2, 2, (300, 3))
Y = np.column_stack([np.sin(3.1 * X[:, 0] - 2.4 * X[:, 1]), X[:, 0] * X[:, 2], np.exp(-X[:, 1])])
Y += 0.01 * RANDOM.standard_normal(Y.shape)


def report(outputs=slice(None), **options):
    return sx.SymANNTEx(verbose=0, **options).fit(X, Y[:, outputs]).report()


@pytest.mark.parametrize(
    ("backend", "outputs"), [("threading", slice(None)), ("loky", slice(1, 3))]
)
def test_the_equations_are_identical_for_any_jobs_and_backend(backend, outputs):
    with joblib.parallel_config(backend=backend):
        shared = report(outputs, n_jobs=2)
    assert shared == report(outputs)


def with_a_hidden_state(**options):
    t = np.linspace(0, 12, 60)
    x = 3 * (np.exp(-0.3 * t) - np.exp(-1.4 * t))
    x += 0.005 * np.random.default_rng(0).standard_normal(len(t))
    return sx.SymANNTEx(hidden=["h"], verbose=0, **options).fit(x, t=t, names=["x"])


def with_a_delay(**options):
    t = np.linspace(0, 30, 151)
    u = np.repeat(np.random.default_rng(0).uniform(0, 2, 16), 10)[: len(t)]
    # The exact response of x' = -x + u(t - 1), five rows late, from rest.
    late = np.append(np.full(6, u[0]), u[:-6])
    x = u[0] + lfilter([1 - np.exp(-0.2)], [1, -np.exp(-0.2)], late - u[0])
    x += 0.005 * np.random.default_rng(1).standard_normal(len(t))
    return sx.SymANNTEx(delays=True, verbose=0, **options).fit(x, t=t, u=u, names=["x", "u"])


def with_two_states(**options):
    t = np.linspace(0, 10, 100)
    x = np.column_stack([np.cos(2 * t), -2 * np.sin(2 * t)])
    x += 0.01 * np.random.default_rng(0).standard_normal(x.shape)
    return sx.SymANNTEx(verbose=0, **options).fit(x, t=t, names=["x", "v"])


def with_a_formula(**options):
    return sx.SymANNTEx(verbose=0, **options).fit(X, Y[:, 0])


def with_two_fields(**options):
    t, x = np.linspace(0, 2, 30), np.linspace(0, 2 * np.pi, 40, endpoint=False)
    waves = sum(np.exp(1j * (k * x - 0.3 * k * k * t[:, None] + k)) for k in (1, -2, 3))
    u = np.stack([waves.real, waves.imag], axis=-1)
    u += 0.01 * np.random.default_rng(0).standard_normal(u.shape)
    return sx.SymANNTEx(operators=(), verbose=0, **options).fit(u, t=t, space={"x": x})


@pytest.fixture(scope="module")
def client():
    with LocalCluster(n_workers=2, **CLUSTER) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize(
    ("fit", "proposer"),
    [
        (with_two_states, "search"),
        (with_a_formula, "nesting"),
        (with_a_hidden_state, "laws"),
        (with_a_delay, "laws"),
        (with_two_fields, "search"),
    ],
)
def test_every_kind_of_fit_is_the_same_on_a_dask_cluster(fit, proposer, client, monkeypatch):
    """The tasks include some from the proposer's module."""
    alone, each, modules = fit(), Searcher.each, set()

    def recorded(searcher, function, tasks):
        modules.update(function.__module__.split(".") if tasks else ())
        return each(searcher, function, tasks)

    monkeypatch.setattr(Searcher, "each", recorded)
    with joblib.parallel_config(backend="dask"), get_task_stream(client) as tasks:
        remote = fit(n_jobs=-1)
    assert tasks.data and proposer in modules
    assert remote.report() == alone.report() and remote.candidates_ == alone.candidates_
    assert remote.equations_.delays == (fit is with_a_delay)


@pytest.mark.parametrize("elsewhere", [False, True])
def test_a_wait_for_a_worker_counts_but_another_machines_clock_does_not(elsewhere, monkeypatch):
    sent, later = pickle.dumps(Clock.after(3600)), time.time() + 7200
    monkeypatch.setattr(time, "time", lambda: later)
    if elsewhere:
        monkeypatch.setattr(platform, "node", lambda: "another machine")
    assert pickle.loads(sent).expired != elsewhere


def test_a_deadline_reaches_a_dask_worker(client):
    def remaining(seconds):
        return client.submit(getattr, Clock.after(seconds), "remaining", pure=False).result()

    assert remaining(-1) < 0 < remaining(3600) < 3600 < remaining(None) == math.inf


@pytest.mark.parametrize("fit", [with_two_states, with_a_formula, with_two_fields])
def test_max_time_stops_the_workers_of_a_dask_cluster_as_it_stops_one_job(fit, client):
    with joblib.parallel_config(backend="dask"), get_task_stream(client) as tasks:
        remote = fit(n_jobs=-1, max_time=1e-9)
    assert tasks.data and "stopped before its end" in remote.report()
    assert remote.report() == fit(max_time=1e-9).report()


def test_a_fit_runs_on_a_dask_cluster_and_survives_the_loss_of_a_worker(tmp_path):
    marker = tmp_path / "lost"

    class DieOnce(WorkerPlugin):
        """End the first worker that starts a task, in the middle of that task."""

        def transition(self, key, start, finish, **_):
            if finish == "executing" and not marker.exists():
                try:
                    marker.touch(exist_ok=False)
                except FileExistsError:
                    return
                os._exit(1)

    with LocalCluster(n_workers=2, **CLUSTER) as cluster, Client(cluster) as client:
        workers = set(client.nthreads())
        client.register_plugin(DieOnce())
        with joblib.parallel_config(backend="dask"), get_task_stream(client) as tasks:
            remote = report(n_jobs=-1)
        assert len(workers & set(client.nthreads())) == 1
    assert any("_on_one_thread" in str(task["key"]) for task in tasks.data)
    assert remote == report()
