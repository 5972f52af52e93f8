import keras
import numpy as np
import pytest

import symanntex_keras as sx

ON_TENSORFLOW = keras.backend.backend() == "tensorflow"
T = np.array([[0.0, 0.3, 0.4, 1.0], [1.0, 1.1, 1.6, 2.0]])
X0, U = np.array([[1.0], [-2.0]]), 2 * T[..., None]


def test_the_error_falls_with_the_fourth_power_of_the_step():
    field = sx.Equations(["-2*x"], ["x"]).to_keras()
    exact = X0 * np.exp(-2 * (T - T[:, :1]))
    errors = [np.abs(sx.Flow(field, n)([X0, T])[..., 0] - exact).max() for n in (3, 6)]
    assert 14 < errors[0] / errors[1] < 22


@pytest.mark.parametrize("kind", ["smooth", "held"])
def test_inputs_and_time_act_as_in_simulate(kind):
    equations = sx.Equations(["u - x*t"], ["x"], inputs=["u"], time="t", input_kinds={"u": kind})
    expected = [equations.simulate(*run) for run in zip(X0, T, U, strict=True)]
    np.testing.assert_allclose(sx.Flow(equations.to_keras(), 8)([X0, T, U]), expected, atol=1e-4)


@pytest.mark.skipif(not ON_TENSORFLOW, reason="The fast path and SavedModel are TensorFlow's.")
@pytest.mark.filterwarnings("error:FastModel")
def test_a_neural_ode_trains_on_the_fast_path_saves_and_exports(tmp_path):
    import tensorflow as tf

    rng = np.random.default_rng(0)
    starts, times = rng.normal(size=(40, 1)), np.sort(rng.uniform(0, 1, (40, 5)))
    drive = np.broadcast_to(rng.normal(size=(40, 1, 1)), (40, 5, 1))
    decay = np.exp(-2 * (times - times[:, :1]))[..., None]
    states = starts[:, None] * decay + drive / 2 * (1 - decay)
    field = keras.Sequential([keras.Input((2,)), sx.LinearComb(kernel_regularizer=sx.LHalf(1e-5))])
    inputs = [keras.Input(shape) for shape in ((1,), (None,), (None, 1))]
    model = sx.FastModel(inputs, sx.Flow(field, substeps=2)(inputs))
    model.compile(keras.optimizers.Adam(0.05), "mse")
    model.fit([starts, times, drive], states, 20, epochs=300, verbose=0)
    np.testing.assert_allclose(field.get_weights()[0], [[-2], [1]], atol=0.02)
    assert len(model.losses) == 1

    model.save(tmp_path / "flow.keras")
    model.export(tmp_path / "served", verbose=False)
    served, data = tf.saved_model.load(tmp_path / "served"), [a.astype("f4") for a in (X0, T, U)]
    for result in keras.saving.load_model(tmp_path / "flow.keras")(data), served.serve(data):
        np.testing.assert_allclose(result, model(data), atol=1e-6)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sx.Flow(sx.Equations(["-x"], ["x"])), "to_keras"),
        (lambda: sx.Flow(sx.Equations(["-x"], ["x"], discrete=True).to_keras()), "is a map"),
        (lambda: sx.Flow(sx.LinearComb(), input_kinds=["impulse"]), "For impulses"),
        (lambda: sx.Flow(sx.LinearComb())(X0), r"takes \[x0, t\]"),
        (lambda: sx.Flow(sx.build_model(2, layers=1))([X0, T, U]), "num_outputs=1"),
        (lambda: sx.Flow(sx.build_model(3, layers=1))([X0, T]), "the 1 states, the 0 inputs"),
    ],
)
def test_bad_use_names_its_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
