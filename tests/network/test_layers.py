import keras
import numpy as np
import pytest
from keras import ops
from scipy.special import expit

import symanntex_keras as sx

DTYPES = ["float32", "float64"] if keras.backend.backend() == "tensorflow" else ["float32"]
FORMULAS = {
    sx.LinearComb: lambda x, w: x @ w,
    sx.PolyComb: lambda x, w: np.prod(np.abs(x)[..., None] ** w, axis=1),
    sx.SimpleProduct: lambda x, w: np.prod(expit(w) * x[..., None] + 1 - expit(w), axis=1),
    sx.CommonOps: lambda x, w, v: (
        v[0] * np.exp(x @ w) + v[1] * np.sin(x @ w) + v[2] * np.sign(x @ w)
    ),
}
PENALTIES = {
    sx.LinearComb: lambda w: 0.05 * np.sqrt(abs(w)).sum(),
    sx.PolyComb: lambda w: 0.01 * (1.1 ** (abs(w[:-1]).sum(axis=0) + w[-1])).sum(),
    sx.SimpleProduct: lambda w: 0.0,
    sx.CommonOps: lambda w, v: 0.05 * np.sqrt(abs(w)).sum() + 0.0375 * np.sqrt(abs(v)).sum(),
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", FORMULAS)
def test_each_layer_and_its_penalty_equal_the_papers_formula(kind, dtype):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6, 7))
    layer = kind(3, dtype=dtype)
    layer.build(x.shape)
    weights = [0.5 * rng.normal(size=weight.shape) for weight in layer.weights]
    layer.set_weights(weights)
    tolerance = 1e-4 if dtype == "float32" else 1e-12
    np.testing.assert_allclose(layer(x), FORMULAS[kind](x, *weights), rtol=tolerance)
    assert float(sum(layer.losses)) == pytest.approx(PENALTIES[kind](*weights), rel=tolerance)


@pytest.mark.parametrize("kind", FORMULAS)
def test_stock_options_replace_the_papers_and_survive_the_config(kind):
    options = {"kernel_initializer": "ones", "kernel_constraint": "non_neg"}
    layer = kind.from_config(kind(2, kernel_regularizer=None, **options).get_config())
    assert layer(np.ones((4, 5, 3))).shape == (4, 5, 2)
    assert np.all(layer.kernel.numpy() == 1)
    assert layer.kernel.regularizer is None
    assert isinstance(layer.kernel.constraint, keras.constraints.NonNeg)


@pytest.mark.parametrize("kind", FORMULAS)
def test_initial_weights_narrow_in_deeper_stacks(kind):
    first, third = (kind(stack=k, seed=0).kernel_initializer((50, 50)) for k in (1, 3))
    assert np.std(third) < np.std(first) / 2
    assert np.mean(third) <= np.mean(first) + 0.02


def test_operators_for_positive_arguments_take_the_absolute_value():
    layer = sx.CommonOps(1, ("log", "sqrt"), kernel_initializer="ones", mixture_initializer="ones")
    assert float(layer(np.array([[-4.0]]))[0, 0]) == pytest.approx(np.log(4) + 2)


def test_the_loss_sums_over_outputs_and_averages_over_rows():
    assert float(sx.SummedAbsoluteError()(ops.zeros((4, 3)), -2 * ops.ones((4, 3)))) == 6


@pytest.mark.parametrize(
    ("shape", "count"), [((2, 1, 10), 236), ((3, 1, 10), 322), ((2, 2, 1), 68)]
)
def test_the_builder_has_the_papers_number_of_weights(shape, count):
    assert sum(np.prod(w.shape) for w in sx.build_model(*shape).trainable_weights) == count


def test_the_builder_is_seeded_and_keeps_the_constant_last():
    model, twin = (sx.build_model(3, 2, 2, num_outputs=1, seed=0) for _ in range(2))
    x = np.array([[5.0, 6.0, 7.0]])
    assert model(x).shape == (1, 1)
    np.testing.assert_array_equal(model(x), twin(x))
    terms = keras.Model(model.input, model.get_layer("stack_2").output)(x)
    np.testing.assert_array_equal(terms[0, -4:], [5, 6, 7, 2])


def test_the_builder_takes_rows_or_series_and_no_other_width():
    model, x = sx.build_model(2, layers=1, seed=0), np.arange(12.0).reshape(6, 2) / 10
    np.testing.assert_allclose(model(x.reshape(2, 3, 2)), np.reshape(model(x), (2, 3, 2)))
    np.testing.assert_allclose(model(x[..., None]), model(x))
    with pytest.raises(ValueError, match="takes 2 columns"):
        model(np.ones((4, 3)))


def test_zeros_negative_states_and_large_values_train_without_nan():
    x = np.array([[0, 0], [0, -3], [-1e4, 2], [1e4, 1e4], [1e5, -1e5]], float)
    operators = ("exp", "sin", "sign", "log", "sqrt", "reciprocal")
    model = sx.build_model(2, stacks=2, layers=2, operators=operators, seed=0)
    model.compile(keras.optimizers.Adam(0.01), sx.SummedAbsoluteError())
    assert np.isfinite(model.fit(x, x, epochs=30, verbose=0).history["loss"]).all()
    assert all(np.isfinite(weight).all() for weight in model.get_weights())


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sx.CommonOps(operators=["sine"]), "Unknown operator 'sine'"),
        (lambda: sx.CommonOps(operators=[]), "operators is empty"),
        (lambda: sx.LinearComb(0), "units must be"),
        (lambda: sx.PolyComb(constant_index=5).build((None, 2)), "has 2 inputs"),
        (lambda: sx.LHalf(-1), "strength"),
        (lambda: sx.build_model(2, stacks=1.5), "stacks must be"),
    ],
)
def test_bad_options_name_their_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
