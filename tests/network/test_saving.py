import json
import re
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest

import symanntex_keras as sx

FIXTURES = Path(__file__).parents[1] / "fixtures"
X = np.array([[0.5, -1.0, 0.3, 1901.0], [-2.0, 0.7, 0.0, 1903.5]])
FORCED = sx.Equations(
    ["v - 0.3*abs(x)^1.5 + relu(v)/x", "2*u - 4.9*sin(x) - sign(v)*v^2 + exp(-0.7*(t - 1900))"],
    ["x", "v"],
    inputs=["u"],
    time="t",
)
EXPECTED = FORCED(X[:, :2], X[:, 2], X[:, 3])
ON_TENSORFLOW = keras.backend.backend() == "tensorflow"
TOLERANCE = 1e-12 if ON_TENSORFLOW else 1e-5
SERVE = """
import json, sys, tensorflow as tf
x = tf.constant(json.loads(sys.argv[1]), tf.float64)
models = [tf.saved_model.load(folder) for folder in sys.argv[2:]]
print([model.serve(x).numpy().tolist() for model in models])
assert "symanntex_keras" not in sys.modules
"""


def test_a_network_reloads_without_custom_objects(tmp_path):
    model = sx.build_model(4, 2, 2, operators=("cos", "log"), seed=0)
    model.compile("adam", sx.SummedAbsoluteError())
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert type(loaded) is sx.FastModel
    assert isinstance(loaded.loss, sx.SummedAbsoluteError)
    np.testing.assert_array_equal(loaded(X), model(X))
    assert float(sum(loaded.losses)) == float(sum(model.losses))


def test_a_model_stored_by_the_first_release_still_loads():
    # It holds `build_model(2, layers=1)` with every weight at 0.5, then the equation y = 3 x0 - x1.
    model = keras.saving.load_model(FIXTURES / "model-0.1.keras")
    terms = np.array([1.0, -4.0, 2.0])
    gate, mean = 1 / (1 + np.exp(-0.5)), terms.sum() / 2
    mixture = (np.exp(mean) + np.sin(mean) + np.sign(mean)) / 2
    units = [mean, np.sqrt(8), np.prod(gate * terms + 1 - gate), mixture]
    assert float(model(terms[None, :2])[0, 0]) == pytest.approx(sum(units) + terms.sum(), 1e-5)


def test_equations_as_a_model_agree_and_reload(tmp_path):
    FORCED.to_keras().save(tmp_path / "equations.keras")
    loaded = keras.saving.load_model(tmp_path / "equations.keras")
    np.testing.assert_allclose(loaded(X), EXPECTED, rtol=TOLERANCE)


def test_the_constants_of_equations_train_among_other_layers():
    x = np.linspace(-2, 2, 32)[:, None]
    formula = sx.Equations(["1.5*x^2 - 2*sin(x)"], ["x"]).to_keras()
    double = keras.layers.Dense(
        1, kernel_initializer=keras.initializers.Constant(2), trainable=False
    )
    model = keras.Sequential([keras.Input((1,)), formula, double])
    model.compile(keras.optimizers.SGD(0.05), "mse")
    model.fit(x, 2 * (x**2 - 3 * np.sin(x)), epochs=40, verbose=0)
    np.testing.assert_allclose(sx.to_equations(formula)(x), x**2 - 3 * np.sin(x), atol=1e-3)


@pytest.mark.skipif(not ON_TENSORFLOW, reason="A SavedModel is TensorFlow's format.")
def test_saved_models_run_without_this_package(tmp_path):
    network = sx.build_model(4, 2, 1, num_outputs=2, seed=0, dtype="float64")
    folders = [str(tmp_path / "network"), str(tmp_path / "equations")]
    for model, folder in zip((network, FORCED.to_keras()), folders, strict=True):
        model.export(folder, verbose=False)
    command = [sys.executable, "-c", SERVE, json.dumps(X.tolist()), *folders]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    np.testing.assert_allclose(json.loads(output), [network(X), EXPECTED], rtol=1e-10)


@pytest.mark.skipif(not ON_TENSORFLOW, reason="A SavedModel is TensorFlow's format.")
def test_the_manuals_line_serves_exported_equations(tmp_path, monkeypatch):
    import tensorflow as tf

    page = (FIXTURES.parents[1] / "docs" / "command.md").read_text("utf-8")
    (line,) = re.findall(r"`([^`]*tf\.saved_model\.load[^`]*)`", page)
    monkeypatch.chdir(tmp_path)
    FORCED.to_keras().export("served", verbose=False)
    exec(line, variables := {"tf": tf, "rows": X})
    np.testing.assert_allclose(variables["outputs"], EXPECTED, rtol=1e-10)
