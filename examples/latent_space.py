"""Twenty sensors watch one oscillator. An encoder finds coordinates, and a network their law."""

import keras
import numpy as np

import symanntex_keras as sx

keras.utils.set_random_seed(0)
rng = np.random.default_rng(0)
truth, t = sx.Equations(["v", "-4*x - 0.2*v"], ["x", "v"]), np.linspace(0, 0.8, 5)
hidden = np.array([truth.simulate(start, t) for start in rng.normal(size=(128, 2))])
readings = hidden @ rng.normal(0, 0.5, (2, 20)) + rng.normal(0, 0.01, (128, 5, 20))

encoder, decoder = (keras.layers.Dense(width, use_bias=False) for width in (2, 20))
field = keras.Sequential([keras.Input((2,)), sx.LinearComb(2, kernel_regularizer=sx.LHalf(1e-4))])
first, times = keras.Input((20,)), keras.Input((None,))
model = sx.FastModel([first, times], decoder(sx.Flow(field)([encoder(first), times])))
model.compile(keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.03, 2000)), "mse")
model.fit([readings[:, 0], np.tile(t, (len(readings), 1))], readings, epochs=500, verbose=0)

equations = sx.select_equations(field, encoder(readings[:, 0]), names=["a", "b"])
print(equations)
# The coordinates are the encoder's own choice, but the eigenvalues are the oscillator's.
root = np.linalg.eigvals(equations(np.eye(2)))[0]
print(f"frequency: {abs(root.imag):.2f}, decay: {-root.real:.2f}")
