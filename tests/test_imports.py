"""Keras is loaded only when it is needed, and then knows the layers."""

import subprocess
import sys
from pathlib import Path

import pytest

import symanntex_keras as sx

MODEL = Path(__file__).parent / "fixtures" / "model-0.1.keras"


def run(script):
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_equations_load_neither_keras_nor_matplotlib():
    run("""
import sys
import symanntex_keras as sx
equations = sx.Equations(["v", "-sin(x)"], ["x", "v"])
equations.simulate([1, 0], [0, 1]), equations.latex(), equations.to_python()
sx.Operator, sx.datasets.SYSTEMS
assert not {"keras", "tensorflow", "matplotlib"} & set(sys.modules)
""")


@pytest.mark.parametrize(
    "imports",
    [
        "import keras, symanntex_keras",
        "import symanntex_keras, importlib.util as u; u.find_spec('keras'); import keras",
        "import symanntex_keras, tensorflow; keras = tensorflow.keras",
        "import symanntex_keras.network.base, keras",
    ],
)
def test_the_import_is_enough_to_load_a_model(imports):
    run(f"{imports}; keras.models.load_model({str(MODEL)!r})")


def test_every_public_name_is_there_and_no_other():
    assert all(getattr(sx, name).__name__.endswith(name) for name in sx.__all__)
    assert set(sx.__all__) <= set(dir(sx))
    assert not hasattr(sx, "nothing")


def test_the_command_fits_without_the_libraries_that_are_slow_to_import(tmp_path):
    (path := tmp_path / "decay.csv").write_text("t,c\n0,8.1\n1,5.8\n2,4.5\n3,3.2\n4,2.5\n5,1.7\n")
    run(f"""
import sys
from symanntex_cli import main
assert main(["fit", {str(path)!r}]) == 0
assert not {{"sklearn", "scipy.stats", "matplotlib", "keras"}} & set(sys.modules)
""")
