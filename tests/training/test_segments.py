import keras
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import symanntex_keras as sx

T = np.linspace(0, 12, 200)


def van_der_pol(_, state):
    x, v = state
    return [v, -x + 1.5 * (1 - x**2) * v]


def flow(field, clock="float32", inputs=0):
    ends = [keras.Input(field.output.shape[1:]), keras.Input((None,), dtype=clock)]
    ends += [keras.Input((None, inputs))] * bool(inputs)
    return sx.FastModel(ends, sx.Flow(field)(ends))


@pytest.mark.filterwarnings("error:The equation for", "error:The model's trainable units")
def test_van_der_pol_with_missing_cells_through_a_users_own_flow():
    keras.utils.set_random_seed(0)
    rng = np.random.default_rng(0)
    starts = [2, 0], [0.5, 1], [-1, -2]
    runs = np.array([solve_ivp(van_der_pol, (0, 12), s, t_eval=T, rtol=1e-9).y.T for s in starts])
    noisy = runs + 0.01 * rng.normal(size=runs.shape)
    noisy[rng.random(runs.shape) < 0.1] = noisy[0, 50:80, 0] = np.nan

    segments = sx.Segments(noisy, T + 1.7e9, names=["x", "v"])
    field = sx.build_model(2, stacks=2, layers=1, adapt=segments.slopes, seed=0)
    model = flow(field)
    model.compile(keras.optimizers.Adam(0.01, global_clipnorm=10), segments.loss)
    aic = sx.AICSelection(segments)
    history = model.fit(segments.x, segments.y, epochs=100, callbacks=[aic], verbose=0).history

    assert history["loss"][-1] < history["loss"][0] / 2
    found = [set(map(str, expr.as_coefficients_dict())) for expr in aic.equations.sympy()]
    assert found == [{"v"}, {"x", "v", "v*x**2"}]
    np.testing.assert_allclose(model([runs[:1, 0], T[None, :100]])[0], runs[0, :100], atol=0.15)


def test_segments_with_inputs_and_time_are_what_a_flow_of_the_law_gives():
    t = np.linspace(1, 4, 120)
    x = solve_ivp(lambda t, x: np.sin(t) - x * t, (1, 4), [2], t_eval=t, rtol=1e-9).y[0]
    segments = sx.Segments(x, t, u=np.sin(t), names=["x", "u"], time="t")
    law = sx.Equations(["u - x*t"], ["x"], inputs=["u"], time="t").to_keras(dtype="float32")
    np.testing.assert_allclose(flow(law, inputs=1)(segments.x), segments.y, atol=1e-3)


def test_short_gaps_are_filled_and_no_segment_crosses_a_long_one():
    x = np.column_stack([T, np.sin(T)])
    x[::2, 1] = x[90:120, 1] = np.nan
    ends = sx.Segments(x, T).y
    np.testing.assert_allclose(ends[..., 1], np.sin(ends[..., 0]), atol=1e-3)
    assert np.all((ends[:, 1, 0] < T[90]) | (ends[:, 0, 0] > T[119])) and len(ends) > 150


def test_runs_are_matched_by_name():
    frame = pd.DataFrame({"x": np.sin(T), "v": 3 * np.cos(T)})
    matched, same = (sx.Segments([frame, other], T) for other in (frame[["v", "x"]], frame))
    np.testing.assert_array_equal(matched.y, same.y)


def test_a_rate_of_zero_for_a_state_that_moves_warns():
    field = sx.Equations(["v", "-x"], ["x", "v"]).to_keras()
    segments = sx.Segments(np.column_stack([np.sin(7 * T), T]), T, names=["x", "v"])
    with pytest.warns(UserWarning, match="for x leaves"):
        assert sx.select_equations(field, segments).sympy()[0] == 0


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sx.Segments(T, None), "t is missing"),
        (lambda: sx.Segments(np.column_stack([T, T * np.nan]), T), "never measured"),
        (lambda: sx.AICSelection(sx.Segments(T, T), names=["x"]), "to `Segments`"),
    ],
)
def test_bad_use_names_its_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
