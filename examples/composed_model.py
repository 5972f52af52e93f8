"""Compose a network by hand from this library's layers and stock ones, and read its law."""

import keras
import numpy as np

import symanntex_keras as sx

keras.utils.set_random_seed(0)
x = np.random.default_rng(0).uniform(-3, 3, (512, 2))
y = np.column_stack([x[:, 1], -2 * x[:, 0] + x[:, 0] * x[:, 1]])

inputs = keras.Input((2,))
products = sx.SimpleProduct(2)(inputs)
terms = keras.layers.Concatenate()([inputs, products])
outputs = keras.layers.Dense(2, kernel_regularizer=sx.LHalf(0.02))(terms)

# `keras.Model` works too. `FastModel` only makes `fit` quicker.
model = sx.FastModel(inputs, outputs)
rate = keras.optimizers.schedules.CosineDecay(0.05, decay_steps=500 * 16)
model.compile(keras.optimizers.Adam(rate), loss=sx.SummedAbsoluteError())
aic = sx.AICSelection(x, y, names=["x", "v"])
model.fit(x, y, epochs=500, batch_size=32, callbacks=[aic], verbose=0)
print(aic.equations)
