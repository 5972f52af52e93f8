"""The flexible model, whose noise every form is measured against."""

import numpy as np

from symanntex_keras.inference.data.flexible import about_spline
from symanntex_keras.inference.data.smoothing import smooth
from symanntex_keras.inference.observations import Run


def test_a_spline_does_not_take_the_noise_of_a_coarse_oscillation_for_signal(random):
    t, nothing = np.linspace(0, 10, 150), np.empty((150, 0))
    clean, shortfalls = np.exp(-0.4 * t) * np.sin(5 * t + 0.3), []
    for errors in random.standard_normal((20, 150)):
        values = (clean * (1 + 0.01 * errors))[:, None]
        run = Run(t, values, nothing, nothing, np.zeros(150, int), np.arange(150), nothing, nothing)
        true_deviance = np.sum(np.log((0.01 * clean) ** 2) + errors**2)
        shortfalls.append(true_deviance - about_spline(smooth([run], 0), 0.0).deviance)
    assert np.quantile(shortfalls, 0.9) < 150 * np.log(1.3)
