import keras
import numpy as np
import pytest

import symanntex_keras as sx
from symanntex_keras.training.population import Population

RNG = np.random.default_rng(0)
X = RNG.normal(size=(3, 16, 2))
Y = X[..., :1] * X[..., 1:]
PLAN = np.arange(80).reshape(10, 8) % 16, np.full(10, 0.01), np.tile([1.0, 0.0, 1.0], (10, 1))


def network():
    return sx.build_model(2, layers=2, num_outputs=1, seed=0)


@pytest.fixture(scope="module")
def population():
    return Population(network(), sx.SummedAbsoluteError())


@pytest.fixture
def weights():
    return [np.stack([weight] * 3) for weight in network().get_weights()]


@pytest.mark.parametrize("member", [0, 1])
def test_a_member_trains_as_keras_trains_it_with_or_without_penalties(population, weights, member):
    trained, losses = population.train(weights, X, Y, *PLAN)
    model, loss = network(), sx.SummedAbsoluteError()
    for weight in model.weights if member == 1 else []:
        weight.regularizer = None
    model.compile(keras.optimizers.Adam(0.01), loss)
    for rows in PLAN[0]:
        model.train_on_batch(X[member, rows], Y[member, rows])
    for ours, theirs in zip(trained, model.get_weights(), strict=True):
        np.testing.assert_allclose(ours[member], theirs, atol=1e-4)
    assert losses[member] == pytest.approx(float(loss(Y[member], model(X[member]))), rel=1e-3)


def test_a_diverged_member_leaves_the_others_as_they_were(population, weights):
    healthy = population.train(weights, X, Y, *PLAN)
    weights[0][1] = np.nan
    hurt = population.train(weights, X, Y, *PLAN)
    assert np.isnan(hurt.losses[1])
    np.testing.assert_array_equal(hurt.losses[::2], healthy.losses[::2])


@pytest.mark.skipif(keras.backend.backend() != "tensorflow", reason="It reads TensorFlow's graph.")
def test_no_gradient_passes_through_a_map_which_would_recompile_for_new_data(population, weights):
    import tensorflow as tf

    start = (tuple(map(tf.constant, weights)),) * 3
    arrays = [tf.constant(array, tf.float32) for array in (X, Y, *PLAN[1:])]
    traced = tf.function(population._loop, autograph=False)
    graph = traced.get_concrete_function(start, tf.constant(PLAN[0]), *arrays).graph
    names = [function.signature.name for function in graph.as_graph_def().library.function]
    assert not [name for name in names if "backward" in name]
