"""The equations do not depend on where the work is done."""

import os

import joblib
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster, WorkerPlugin, get_task_stream
from scipy.signal import lfilter

import symanntex_keras as sx

CLUSTER = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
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


def test_hidden_states_and_delays_are_the_same_on_a_dask_cluster():
    with LocalCluster(n_workers=2, **CLUSTER) as cluster, Client(cluster) as client:
        for fit in (with_a_hidden_state, with_a_delay):
            with joblib.parallel_config(backend="dask"), get_task_stream(client) as tasks:
                remote = fit(n_jobs=-1)
            assert tasks.data and remote.report() == fit().report()
    assert remote.equations_.delays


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
