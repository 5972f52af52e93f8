"""A known spring plus a network for its unknown drag, trained on a series through `Flow`."""

import keras
import numpy as np

import symanntex_keras as sx

keras.utils.set_random_seed(0)
truth = sx.Equations(["v", "-4*x - 0.3*v^3"], ["x", "v"])
starts, t = np.random.default_rng(0).uniform(-2, 2, (128, 2)), np.linspace(0, 0.3, 4)
runs = np.array([truth.simulate(start, t) for start in starts])

spring = sx.Equations(["v", "-4*x"], ["x", "v"]).to_keras(dtype="float32")
spring.trainable = False
# Any model serves. This one multiplies three linear forms of the state.
state = keras.Input((2,))
factors = [sx.LinearComb(kernel_regularizer=sx.LHalf(1e-4))(state) for _ in range(3)]
drag = keras.Model(state, keras.layers.Multiply()(factors))
on_velocity = keras.layers.Rescaling([0.0, 1.0])(keras.layers.Concatenate()([drag(state)] * 2))
field = keras.Model(state, keras.layers.Add()([spring(state), on_velocity]))

inputs = [keras.Input((2,)), keras.Input((None,))]
model = sx.FastModel(inputs, sx.Flow(field)(inputs))
model.compile(keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.03, 2000)), "mae")
model.fit([starts, np.tile(t, (len(starts), 1))], runs, epochs=500, verbose=0)

# Nobody measured the drag, so there is no y: the part is simplified as it stands. Its weights,
# and so the whole model, then compute the printed form.
states = runs.reshape(-1, 2)
print(sx.select_equations(drag, states, names=["x", "v"], targets=["drag"], update_weights=True))
