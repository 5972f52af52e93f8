"""The integrators converge at their order, and their sensitivities are their derivatives."""

from dataclasses import replace

import numpy as np
import pytest

from symanntex_keras.inference.refit.integrators import Radau, RungeKutta

ORDERS = [(RungeKutta(), 4), (Radau(), 5)]


@pytest.mark.parametrize(("integrator", "order"), ORDERS)
def test_the_error_falls_with_the_order(integrator, order, oscillator, field, solve):
    def error(rows):
        t = np.linspace(0, 2, rows + 1)
        run = solve(field, [1.0, 0.5], t)
        system, problem, _ = oscillator([run], [t])
        problem, state = replace(problem, integrator=integrator), run[:1]
        for step in range(len(problem.mesh)):
            state = problem.where([step]).advance(system, state)
        return np.linalg.norm(state - run[-1])

    assert np.log2(error(10) / error(20)) == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize("integrator", [integrator for integrator, _ in ORDERS])
def test_sensitivities_match_finite_differences(integrator, oscillator, random):
    states = random.uniform(-1, 1, (9, 2))
    system, problem, _ = oscillator([states[1:]], [np.cumsum(random.uniform(0.1, 0.4, 8))])
    problem = replace(problem, integrator=integrator)
    prediction = problem.predict(system, states)
    slopes = np.concatenate([prediction.by_state, prediction.by_constant], axis=2)

    def ends(shift):
        moved = system.with_constants(system.constants + shift[2:])
        return problem.advance(moved, states[:-1] + shift[:2])

    np.testing.assert_allclose(prediction.ends, ends(np.zeros(5)), atol=1e-12)
    for slot, shift in enumerate(1e-5 * np.eye(5)):
        np.testing.assert_allclose(
            slopes[..., slot], (ends(shift) - ends(-shift)) / 2e-5, atol=1e-6
        )
