"""Write equations as a SavedModel, which TensorFlow runs without this package."""

import sys
import tempfile

import tensorflow as tf

import symanntex_keras as sx

pendulum = sx.Equations(["v", "-4.905*sin(x) - 0.1*v"], ["x", "v"])
with tempfile.TemporaryDirectory() as scratch:
    folder = sys.argv[1] if len(sys.argv) > 1 else scratch
    # A network from `build_model` or `fit_kfold` exports in the same way.
    pendulum.to_keras().export(folder, verbose=False)

    served = tf.saved_model.load(folder)
    print("SavedModel:", served.serve(tf.constant([[1.0, 0.5]], tf.float64)).numpy())
    print("Equations: ", pendulum([[1.0, 0.5]]))
