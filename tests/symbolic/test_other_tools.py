"""The exports run in a C compiler, Octave and libRoadRunner, and agree with `simulate`."""

import ctypes
import json
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from xml.etree import ElementTree

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

from symanntex_keras import Equations, operators

needs_c = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
needs_octave = pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")
needs_roadrunner = pytest.mark.skipif(not find_spec("roadrunner"), reason="needs libRoadRunner")

ODD = ["θ (rad)", "time", "*/ '\"\\ ??/ %d {x}", "a\n]]></b>&", "end", "I", "x_I", "2", "θ rad"]
STATES, INPUTS = ODD[:6], ODD[6:]
ANGLE, SPEED, GUT, BLOOD, LOAD, HEAT, VALVE, DOSE, BOOST = sp.symbols(
    [f"s{place}" for place in range(len(ODD))]
)
CLOCK = sp.Symbol("clock (s)")
# A forced pendulum, a drug that passes through a gut that nobody measures, and two impulses of
# which the second depends on what the first has done.
LAWS = [
    SPEED,
    -sp.Rational(8, 3) * sp.sin(ANGLE) - 0.1 * SPEED * abs(SPEED) + VALVE * sp.cos(CLOCK),
    -1.2 * GUT + 0.8 * DOSE,
    1.2 * GUT - 0.5 * BLOOD / (2 + BLOOD) + sp.sin(BOOST) * GUT,
    BLOOD**1.5 - LOAD / 3,
    VALVE - HEAT + DOSE * sp.exp(-CLOCK),
]
NAMED = {sp.Symbol(f"s{place}"): sp.Symbol(name) for place, name in enumerate(ODD)}
PLANT = Equations(
    [law.xreplace(NAMED) for law in LAWS],
    STATES,
    inputs=INPUTS,
    input_kinds=dict(zip(INPUTS, ["held", "impulse", "impulse"], strict=True)),
    time=CLOCK.name,
    units={"θ (rad)": "rad", "end": "mg/L", "I": "°C", "2": "a.u.", "t": "min"},
)
START, TIMES = [1.0, 0.0, 0.5, 0.2, 0.0, 3.0], np.arange(6.0)
PLAN = np.array([[0, 5, 0], [1, 0, 0], [1, 2, 0.5], [-2, 0, 0], [0.5, 3, 0], [0.5, 0, 0]])
RUN = PLANT.simulate(START, TIMES, PLAN)

TEXTS = [
    *["3", "-x^2", "2^-x^2", "(x^2)^u", "8/3 x/(u t)", "1/(1 + 1/x)", "-(x - u)", "x^(1/3)", "x/2"],
    *["relu(x - 1) + sign(x - 1)", "pi exp(1)*2^x", "1e-9 x^-2 (x + 1)/3", "10000000000000001 u"],
    *(f"{name}(x/2)" for name in operators.OPERATORS),
    sp.Min(*sp.symbols("x u"), 1) + sp.asinh(sp.Symbol("x")),
]
FORMULAS = Equations(TEXTS, "x", inputs="u", time="t", targets=map(str, range(len(TEXTS))))
POINTS = [(0.6, 1.7, 0.3), (1.4, 0.8, 2.0)]  # x, u, t
VALUES = np.vstack([FORMULAS([x], u=[u], t=t) for x, u, t in POINTS])
LATE = Equations(
    "2 q(t - 0.5) - x(t - 3)", "x", inputs="q", input_kinds={"q": "impulse"}, delays=True
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*command):
    outcome = subprocess.run(command, capture_output=True, encoding="utf-8")
    assert outcome.returncode == 0, outcome.stderr
    return outcome.stdout


def write(path, text):
    with open(path, "w", encoding="ascii") as file:
        file.write(text)


def compiled(equations, name):
    write("law.c", equations.to_c(name=name))
    strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
    run("cc", *strict, "-shared", "-fPIC", "law.c", "-o", "law.so", "-lm")
    return ctypes.CDLL(os.path.abspath("law.so"))


def call(function, t, *arrays):
    arrays = [np.array(each, dtype=float) for each in arrays]
    function(ctypes.c_double(t), *(each.ctypes for each in arrays))
    return arrays


@needs_c
def test_c_gives_the_same_run_and_keeps_the_names_as_text():
    library, state, rows = compiled(PLANT, "plant"), START, []
    for now, inputs in zip(TIMES, PLAN, strict=True):
        rows.append(call(library.plant_impulses, now, state, inputs)[0])
        state = solve_ivp(
            lambda t, x, u: call(library.plant, t, x, u, x)[-1],
            (now, now + 1),
            rows[-1],
            args=(inputs * [1, 0, 0],),
            rtol=1e-10,
            atol=1e-12,
        ).y[:, -1]
    np.testing.assert_allclose(rows, RUN, rtol=0, atol=1e-6)
    lists = {"states": STATES, "inputs": INPUTS, "state_units": ["rad", "", "", "", "mg/L", "°C"]}
    for key, texts in lists.items():
        stored = (ctypes.c_char_p * len(texts)).in_dll(library, f"plant_{key}")
        assert [each.decode() for each in stored] == texts


@needs_c
def test_c_computes_every_operator():
    library = compiled(FORMULAS, "law")
    values = [call(library.law, t, [x], [u], VALUES[0] * 0)[-1] for x, u, t in POINTS]
    np.testing.assert_allclose(values, VALUES, rtol=1e-14)


@needs_c
def test_c_takes_the_past_from_its_caller():
    library = compiled(LATE, "late")
    assert list((ctypes.c_double * 2).in_dll(library, "late_lags")) == [0.5, 3]
    assert call(library.late, 0, [1], [0], [0, 7], [0])[-1] == [-7]
    assert call(library.late_impulses, 0, [1], [0], [4, 7])[0] == [9]


@needs_octave
def test_octave_gives_the_same_run_values_and_names():
    for name, equations in {"plant": PLANT, "formulas": FORMULAS, "late": LATE}.items():
        write(f"{name}.m", equations.to_matlab(name=name))
    write("root.m", Equations("sqrt(x)", "x").to_matlab(name="root"))
    script = f"""
plan = reshape({PLAN.ravel().tolist()}, 3, [])'; x = {START}'; rows = [];
for now = 0:5
    u = plan(now + 1, :);
    [~, x] = plant(now, x, u);
    rows = [rows; x'];
    options = odeset('RelTol', 1e-9, 'AbsTol', 1e-10);
    [~, path] = ode45(@(t, x) plant(t, x, u .* [1 0 0]), [now, now + 1], x, options);
    x = path(end, :)';
end
values = [{", ".join(f"formulas({t}, {x}, {u})" for x, u, t in POINTS)}];
[slope, ~] = late(0, 1, 0, [0 7]); [~, after] = late(0, 1, 0, [4 7]);
disp(jsonencode(plant()));
printf('%.17g ', rows'); disp(''); printf('%.17g ', values); disp('');
printf('%g ', slope, after, late().lags, root(0, -1));
"""
    info, *numbers = run("octave-cli", "--norc", "--no-history", "--eval", script).splitlines()
    rows, values, others = (np.array(line.split(), dtype=float) for line in numbers)
    np.testing.assert_allclose(rows, RUN.ravel(), rtol=0, atol=1e-6)
    np.testing.assert_allclose(values, VALUES.ravel(), rtol=1e-14)
    np.testing.assert_array_equal(others, [-7, 9, 0.5, 3, np.nan])
    info = json.loads(info)
    assert info["states"] + info["inputs"] == ODD and info["state_units"][-1] == "°C"


def parameters(document):
    return [each.attrib for each in ElementTree.fromstring(document).iterfind(".//{*}parameter")]


@needs_roadrunner
def test_libroadrunner_accepts_the_sbml_and_gives_the_same_run_and_values():
    smooth = Equations(["u - x", "x - 2 h"], ["x", "h"], inputs="u")
    uneven = np.linspace(0, 2, 30) ** 2
    weather = np.sin(3 * uneven) + (uneven > 2)
    write("plant.xml", PLANT.to_sbml(x0=START, t=TIMES, u=PLAN))
    write("smooth.xml", smooth.to_sbml(x0=[1, 0], t=uneven, u=weather))
    write("formulas.xml", FORMULAS.to_sbml())
    states = [each["id"] for each in parameters(PLANT.to_sbml())][: len(STATES)]
    outputs = [each["id"] for each in parameters(FORMULAS.to_sbml())][1:-1]
    # It has a process of its own, since it and TensorFlow each bring their own LLVM.
    script = f"""
import json, roadrunner
def load(path):
    checks = roadrunner.VALIDATE_GENERAL | roadrunner.VALIDATE_IDENTIFIER
    problems = roadrunner.validateSBML(path, checks | roadrunner.VALIDATE_MATHML)
    assert not problems, problems
    model = roadrunner.RoadRunner(path)
    model.integrator.relative_tolerance, model.integrator.absolute_tolerance = 1e-11, 1e-12
    return model
rows = load("plant.xml").simulate(times=[0, 0.5, 1.5, 2.5, 3.5, 4.5], selections={states}).tolist()
smooth = load("smooth.xml").simulate(times={uneven.tolist()}, selections=["x", "h"]).tolist()
formulas, values = load("formulas.xml"), []
for x, u, t in {POINTS}:
    formulas["x"], formulas["u"] = x, u
    formulas.model.setTime(t)
    values.append([formulas[name] for name in {outputs}])
print(json.dumps([rows, smooth, values]))
"""
    rows, driven, values = json.loads(run(sys.executable, "-c", script))
    # Tools differ on whether a row is read before its event, so these rows lie between events.
    halves = np.repeat(PLAN, 2, axis=0)
    halves[1::2, 1:] = 0
    between = PLANT.simulate(START, np.arange(12) / 2, halves)[1:-1:2]
    np.testing.assert_allclose(rows[1:], between, rtol=0, atol=1e-6)
    np.testing.assert_allclose(driven, smooth.simulate([1, 0], uneven, weather), rtol=0, atol=1e-6)
    np.testing.assert_allclose(values, VALUES, rtol=1e-13)


def test_sbml_keeps_names_as_text_and_defines_the_units_that_it_can():
    document = PLANT.to_sbml()
    listed = parameters(document)
    assert [each["name"] for each in listed] == [name.replace("\n", r"\n") for name in ODD]
    assert [each["id"] for each in listed][4:7] == ["end", "I", "x_I"]
    assert len({each["id"] for each in listed} - {"time"}) == len(ODD)
    units = {
        definition.get("name"): {
            unit.get("kind"): (float(unit.get("exponent")), float(unit.get("multiplier")))
            for unit in definition.iterfind(".//{*}unit")
        }
        for definition in ElementTree.fromstring(document).iterfind(".//{*}unitDefinition")
    }
    assert units == {
        "rad": {"radian": (1, 1)},
        "mg/L": {"kilogram": (1, 1), "metre": (-3, 1), "dimensionless": (1, 0.001)},
        "min": {"second": (1, 1), "dimensionless": (1, 60)},
    }
    notes = "".join(ElementTree.fromstring(document).itertext())
    assert "Unit: °C" in notes and "Unit: a.u." in notes


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (LATE.to_sbml, r"delay in q\(t - 0.5\)"),
        (Equations("x", "x", discrete=True).to_sbml, "cannot hold a map"),
        (Equations([sp.erf(sp.Symbol("x"))], "x").to_sbml, "SBML has no function for erf"),
        (Equations([sp.zeta(sp.Symbol("x"))], "x").to_c, "C has no function for zeta"),
        (Equations([sp.zeta(sp.Symbol("x"))], "x").to_matlab, "MATLAB has no function for zeta"),
        (lambda: PLANT.to_c(name="f(); g"), "cannot name the function"),
        (lambda: PLANT.to_matlab(name="end"), "cannot name the function"),
        (lambda: PLANT.to_sbml(x0=[1]), "x0 must have one value for each"),
    ],
)
def test_what_a_format_cannot_hold_is_refused_by_name(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
