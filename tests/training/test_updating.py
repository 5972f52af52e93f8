"""After polishing, the model computes what was printed."""

import keras
import numpy as np
import pandas as pd
import pytest
from keras import layers

import symanntex_keras as sx
from symanntex_keras.network.signature import Columns
from symanntex_keras.training.updating import update_model

pytestmark = pytest.mark.filterwarnings("error:The model's trainable units")
ON_TENSORFLOW = keras.backend.backend() == "tensorflow"
RNG = np.random.default_rng(0)
NAMES = ["x", "v", "p"]
X, FAR = (RNG.uniform([-w, -w, 0.5], w, (200, 3)) for w in (2, 5))


def lotka_volterra(rows):
    hare, lynx = np.transpose(rows)
    return np.column_stack([0.55 * hare - 0.028 * hare * lynx, -0.8 * lynx + 0.024 * hare * lynx])


PELTS = RNG.uniform([5, 4], [80, 60], (320, 2))
RATES = lotka_volterra(PELTS) + 0.2 * RNG.normal(size=PELTS.shape)


def written(model, texts, names=NAMES, x=X):
    equations = sx.Equations(texts, names, targets=[f"y{i}" for i in range(len(texts))])
    update_model(model, Columns.given(len(names), names), equations, x)
    return equations


def test_lotka_volterra_in_its_own_units_is_served_as_printed_and_trains_on(tmp_path):
    model = sx.build_model(2, seed=0)
    model.compile(keras.optimizers.Adam(0.01), sx.SummedAbsoluteError())
    aic = sx.AICSelection(PELTS, RATES, ["H", "L"])
    model.fit(PELTS, RATES, epochs=20, callbacks=[aic], shuffle=False, verbose=0)
    printed = aic.equations([[30, 10]])
    np.testing.assert_allclose(printed, [[8.1, -0.8]], atol=0.02)
    model.save(tmp_path / "model.keras")
    routes = [
        model.predict,
        keras.saving.load_model(tmp_path / "model.keras"),
        sx.to_equations(model),
    ]
    if ON_TENSORFLOW:
        import tensorflow as tf

        model.export(tmp_path / "served", verbose=False)
        served = tf.saved_model.load(tmp_path / "served")
        routes.append(served.serve)
    for route in routes:
        np.testing.assert_allclose(route(np.float32([[30, 10]])), printed, rtol=1e-5)
    assert np.count_nonzero(model.get_layer("output").kernel) == 4
    assert not np.any(model.get_layer("operators_1").mixture)

    model.optimizer.learning_rate = 1e-4
    model.fit(PELTS, RATES, epochs=20, shuffle=False, verbose=0)
    assert np.linalg.norm(model(PELTS) - lotka_volterra(PELTS)) < 0.01 * np.linalg.norm(RATES)


@pytest.mark.filterwarnings("ignore:The equation for")
@pytest.mark.parametrize("options", [{"update_weights": False}, {"polish": False}, None])
def test_the_weights_can_be_left_as_they_are(options):
    model = keras.Sequential([keras.Input((3,)), sx.LinearComb(3, seed=0)])
    before = model.get_weights()
    if options is None:
        sx.select_equations(model, X, -X)
    else:
        model.compile(keras.optimizers.SGD(0.0), "mse")
        model.fit(X, -X, callbacks=[sx.AICSelection(X, -X, **options)], verbose=0)
    np.testing.assert_array_equal(model.get_weights(), before)


@pytest.mark.parametrize(
    ("stacks", "texts"),
    [
        (1, ["3 - x*v*p + x^2*v^2", "2*cos(x - 3*v) + sign(x)", "exp(-v) - p^1.7/abs(x)^0.3", "0"]),
        (2, ["v*abs(v) - x^3", "x^2*v + p*x/(6 + x)", "cos(x)/v + abs(x - 1)", "exp(x*v/9)"]),
    ],
)
@pytest.mark.parametrize("adapted", [False, True])
def test_the_units_hold_a_form_beyond_the_data(stacks, texts, adapted):
    adapt = (X * [1, 30, 0.1], 7 * np.ones((1, 4))) if adapted else None
    model = sx.build_model(3, stacks, layers=5, num_outputs=4, adapt=adapt, seed=0)
    equations = written(model, texts)
    np.testing.assert_allclose(model(FAR), equations(FAR), rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(sx.to_equations(model)(FAR), equations(FAR), rtol=1e-4, atol=1e-4)


def test_products_that_outnumber_their_units_are_factored():
    model = sx.build_model(3, stacks=2, layers=1, num_outputs=1, seed=0)
    equations = written(model, ["x*v + 2*x*p - v*p"])
    np.testing.assert_allclose(model(FAR), equations(FAR), atol=1e-4)


def network(outputs=2):
    return sx.build_model(3, layers=2, num_outputs=outputs, seed=0)


def beside_frozen_physics(x):
    physics = sx.Equations(["v", "-x"], NAMES, targets=["a", "b"]).to_keras(dtype="float32")
    physics.trainable = False
    return layers.Add()([physics(x), network()(x)])


def shifted(x):
    inner = layers.Normalization(mean=[0.3, -1, 2], variance=[2, 3, 1])(x)
    return layers.Normalization(mean=[1, 2], variance=[4, 9], invert=True)(network()(inner))


def formula(x):
    rough = sx.Equations(["1.1*v + 0.1*x", "-1.8*x + 0.9*x*v + 0.4*x^2"], NAMES, targets=["a", "b"])
    return rough.to_keras(dtype="float32")(x)


@pytest.mark.parametrize(
    "around",
    [
        beside_frozen_physics,
        shifted,
        formula,
        lambda x: layers.Dense(2)(network()(layers.Dense(3)(x))),
        lambda x: layers.Concatenate()([network(1)(x), network(1)(x)]),
    ],
)
def test_a_larger_model_holds_its_equations(around):
    x = keras.Input((3,))
    model = keras.Model(x, around(x))
    frozen = [weight.numpy() for weight in model.non_trainable_weights]
    equations = written(model, ["v", "-2*x + x*v + x^2/2"])
    np.testing.assert_allclose(model(FAR), equations(FAR), atol=1e-4)
    for weight, before in zip(model.non_trainable_weights, frozen, strict=True):
        np.testing.assert_array_equal(weight, before)


def test_a_form_beyond_the_units_warns_with_the_gap_and_the_remedy():
    model = sx.build_model(3, layers=4, num_outputs=1, seed=0)
    with pytest.warns(UserWarning, match="further stack") as caught:
        equations = written(model, ["x - v^3"])
    gap = np.linalg.norm(model(X) - equations(X)) / np.linalg.norm(equations(X))
    stated = float(str(caught.pop(UserWarning).message).split("by ")[1].split("%")[0])
    assert gap < 0.05 and stated == pytest.approx(100 * gap, rel=0.06)


def test_a_constraint_is_kept_and_warned_of():
    model = keras.Sequential([keras.Input((3,)), sx.LinearComb(kernel_constraint="non_neg")])
    with pytest.warns(UserWarning, match="cannot hold"):
        written(model, ["x - v"])
    np.testing.assert_allclose(model.get_weights()[0].ravel(), [1, 0, 0], atol=1e-5)


def test_an_adapted_model_trains_alike_in_any_units_and_reloads(tmp_path):
    def history(x_unit, y_unit):
        x, y = PELTS * x_unit, RATES * y_unit
        model = sx.build_model(2, layers=2, adapt=(x, y), seed=0)
        model.compile(keras.optimizers.Adam(0.01), "mae")
        return model, x, model.fit(x, y, epochs=3, shuffle=False, verbose=0).history["loss"]

    plain, (model, x, losses) = history(1, 1)[2], history([1e-6, 1e6], [1e6, 1e-6])
    np.testing.assert_allclose(losses, plain, rtol=0.01)
    model.save(tmp_path / "model.keras")
    np.testing.assert_array_equal(keras.saving.load_model(tmp_path / "model.keras")(x), model(x))


@pytest.mark.parametrize(
    ("adapt", "cause"), [(PELTS, "the pair"), ((PELTS, X), "y in adapt must have 2 columns")]
)
def test_bad_data_to_adapt_to_are_refused(adapt, cause):
    with pytest.raises(ValueError, match=cause):
        sx.build_model(2, adapt=adapt)


def test_a_frame_in_another_order_than_the_models_is_refused():
    x, y = (pd.DataFrame(table, columns=["H", "L"]) for table in (PELTS, RATES))
    with pytest.raises(ValueError, match="reads its columns by position"):
        sx.select_equations(sx.build_model(2, layers=1), x, y[["L", "H"]])
