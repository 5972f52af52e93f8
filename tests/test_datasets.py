import numpy as np
import pytest

from symanntex_keras import datasets


def rms(values):
    return np.sqrt(np.mean(values**2, axis=0))


@pytest.mark.parametrize("name", datasets.SYSTEMS)
def test_each_system_has_the_papers_number_of_points(name):
    data = datasets.load(name, seed=0)
    assert data.x.shape == data.y.shape == (16000 if name == "arrhenius" else 1000, len(data.names))
    assert np.linalg.norm(data.equations(data.x) - data.y) < 0.08 * np.linalg.norm(data.y)


def test_each_noise_level_is_a_share_of_its_columns_rms():
    clean = datasets.load("pendulum", state_noise=0, derivative_noise=0, seed=1)
    noisy = datasets.load("pendulum", state_noise=0.01, derivative_noise=0.05, seed=1)
    np.testing.assert_allclose(rms(noisy.x - clean.x) / rms(clean.x), 0.01, rtol=0.1)
    np.testing.assert_allclose(rms(noisy.y - clean.y) / rms(clean.y), 0.05, rtol=0.1)


def test_a_users_own_field_is_followed():
    data = datasets.sample(lambda x: -x, [(2, 2)], duration=1, runs=2, state_noise=0, seed=0)
    np.testing.assert_allclose(data.runs[1][:, 0], 2 * np.exp(-data.t), rtol=1e-6)


def test_bad_requests_name_their_cause():
    with pytest.raises(ValueError, match="Unknown system 'lorentz'"):
        datasets.load("lorentz")
    with pytest.raises(ValueError, match="no run stayed"):
        datasets.sample(lambda x: x**2, [(1, 2)], duration=5, bound=10, seed=0)
