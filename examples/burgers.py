"""Learn Burgers's equation from snapshots of a field, through an integrator."""

import keras
import numpy as np

import symanntex_keras as sx

space, step = {"x": np.linspace(0, 2 * np.pi, 32, endpoint=False)}, 0.03
truth = sx.Equations(["0.2 u_xx - u u_x"], ["u"], space=["x"])
start = np.sin(space["x"]) + 0.5 * np.cos(2 * space["x"])
u = truth.simulate(start, step * np.arange(33), space=space, boundary="periodic")
u += 1e-4 * np.random.default_rng(0).standard_normal(u.shape)

# The network sees the columns u, u_x and u_xx at each place, and gives u's rate there.
derivatives = sx.AppendDerivatives(space, order=2, boundary="periodic")
middles, slopes = (u[:-1] + u[1:]) / 2, np.diff(u, axis=0) / step
sizes = np.reshape(derivatives(middles), (-1, 3)), slopes.ravel()
network = sx.build_model(3, layers=2, num_outputs=1, operators=["sin"], adapt=sizes, seed=0)
field = keras.Sequential([keras.Input((32, 1)), derivatives, network])

# Each snapshot is followed for one step, and compared with the next.
inputs = [keras.Input((32, 1)), keras.Input((2,))]
model = sx.FastModel(inputs, sx.Flow(field)(inputs))
rate = keras.optimizers.schedules.CosineDecay(0.02, decay_steps=300 * 4)
model.compile(keras.optimizers.Adam(rate, clipnorm=1.0), sx.SummedAbsoluteError(scales=[step / 20]))
times, pairs = np.tile([0, step], (32, 1)), np.stack([u[:-1], u[1:]], axis=1)
aic = sx.AICSelection(middles, slopes, names=["u"])
model.fit([u[:-1], times], pairs, epochs=300, batch_size=8, callbacks=[aic], verbose=0)
print(aic.equations)

# The weights now hold those equations, which simulate as any others do.
again = sx.to_equations(field, ["u"]).simulate(start, [0, 0.9], space=space, boundary="periodic")
print(f"Largest miss at t = 0.9: {np.abs(again[1] - u[30]).max():.2g}")
