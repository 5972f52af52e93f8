"""Real measurements, each with a test for the law that its field accepts.

A case's options say only what its owner would know about the data, never what the law is.
The accepted laws are model-labelled, from the literature and from least-squares fits.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import sympy as sp
from shapes import curve, either, matrix, respell, size, terms, two_compartments, with_background


@dataclass
class Measured:
    data: dict  # the arguments of fit
    accepted: Callable  # whether a list of right-hand sides is the accepted law
    options: dict = field(default_factory=dict)
    test: Callable | None = None  # a further check of the fitted estimator

    def fit(self, seed, **options):
        from symanntex_keras import SymANNTEx

        estimator = SymANNTEx(random_state=seed, verbose=0, **options, **self.options)
        return estimator.fit(**self.data)


def runs(table, time, states, by=None, inputs=(), names=None):
    parts = [part for _, part in table.groupby(by, sort=False, observed=True)] if by else [table]
    data = {
        "x": [part[states].to_numpy(float) for part in parts],
        "t": [part[time].to_numpy(float) for part in parts],
        "names": names or [*states, *inputs],
    }
    return data | ({"u": [part[list(inputs)].to_numpy(float) for part in parts]} if inputs else {})


def growth(x):
    """Logistic or Gompertz."""
    return either(terms(f"{x}, {x}**2"), terms(f"{x}, {x}*log({x})"))


def lynx_hare(folder):
    table = pd.read_csv(folder / "hudson-bay-lynx-hare.csv", comment="#", skipinitialspace=True)
    return Measured(
        runs(table, "Year", ["Lynx", "Hare"], names=["L", "H"]), terms("L, L*H", "H, L*H")
    )


def swinging(path, law, stiffness):
    def damped(found):
        pull, drag = matrix(found, ["x", "v"])[1]
        return drag < 0 and abs(pull / stiffness + 1) < 0.1

    rows = np.loadtxt(path, comments="%")
    data = {"x": rows[:, 2:], "t": rows[:, 1], "names": ["x", "v"]}
    return Measured(data, lambda found: law(found) and bool(damped(found)))


def pendulum(folder):
    return swinging(folder / "real_pend_h_1.txt", terms("v", "sin(x), v | 1"), 1.356)


def spring(folder):
    return swinging(folder / "real_linear_h_1.txt", terms("v", "x, v | 1"), 6.22)


def culture(folder):
    table = pd.read_csv(folder / "gause_1934_book_f04.csv")
    return Measured(runs(table, "Time", ["Individuals"], names=["n"]), growth("n"))


def hiv(folder):
    return Measured(
        runs(pd.read_csv(folder / "HIVseries.csv"), "Time", ["Viral Load"], names=["V"]), terms("V")
    )


def orange(folder):
    table = pd.read_csv(folder / "Orange.csv")
    return Measured(runs(table, "age", ["circumference"], "Tree", names=["x"]), growth("x"))


def bacteria(folder):
    table = pd.read_csv(folder / "antibiotic.txt", sep="\t")
    table = table.query("conc == 0 and time <= 10")  # the first phase
    return Measured(runs(table, "time", ["value"], "repl", names=["x"]), growth("x"))


def puromycin(folder):
    parts = [part for _, part in pd.read_csv(folder / "Puromycin.csv").groupby("state")]
    x, y = ([part[[name]].to_numpy(float) for part in parts] for name in ("conc", "rate"))
    return Measured({"x": x, "y": y, "names": ["c"], "targets": ["rate"]}, terms("c/(1 + c)"))


def competition(folder):
    table = pd.read_csv(folder / "gause_1934_science_f02_03.csv")
    data = runs(table, "Day", ["Volume_Species1", "Volume_Species2"], "Treatment", names=["a", "b"])
    return Measured(data, terms("a, a**2, a*b", "b, b**2, a*b"))


def pinene(folder):
    table = pd.read_csv(folder / "pinene.csv")
    data = runs(table, "time", list(table)[1:], names=list("abcde"))
    # Pyronene was not measured but taken as 3% of the converted pinene, so either source passes.
    return Measured(data, terms("a", "a", "a, c | e", "| a, c", "c | e"))


def silverbox(folder):
    table = pd.read_csv(folder / "SNLS80mV.csv")[45_000:48_000]
    data = runs(
        table.assign(t=np.arange(len(table)) / 610.3515625), "t", ["V2"], None, ["V1"], ["y", "u"]
    )
    return Measured(data, terms("y_dot", "y, y_dot, y**3, u | 1, y**2"), {"order": 2})


def heaters(folder):
    table = (
        pd.read_csv(folder / "tclab_data.txt")
        .iloc[:, :5]
        .set_axis(["t", "Q1", "Q2", "T1", "T2"], axis=1)
    )
    # The sensors' lag hides the room's temperature, so the constants are optional.
    # So is radiation, in kelvins.
    linear = terms("T1, Q1 | 1, T2, Q2", "T2, Q2 | 1, T1, Q1")
    radiating = terms(
        *(
            f"{T}, {T}**2, {T}**3, {T}**4, {Q} | 1, T1, T2, Q1, Q2"
            for T, Q in (("T1", "Q1"), ("T2", "Q2"))
        )
    )
    return Measured(runs(table, "t", ["T1", "T2"], inputs=["Q1", "Q2"]), either(linear, radiating))


def theophylline(folder):
    data = runs(pd.read_csv(folder / "Theoph.csv"), "Time", ["conc"], "Subject")
    return Measured(data, two_compartments("conc", "h"), {"hidden": ["h"]})


def influenza(folder):
    table = pd.read_csv(folder / "influenza_england_1978_school.csv").assign(day=np.arange(14))
    # The second spelling counts the susceptible from the epidemic's threshold.
    law = either(terms("h*i, i", "h*i"), terms("h*i", "h*i, i"))
    return Measured(runs(table, "day", ["in_bed"], names=["i"]), law, {"hidden": ["h"]})


def blowflies(folder):
    def delayed(found):
        """Births that follow the adults of 10 to 20 days before, and deaths of today's."""
        law = respell(found[0])
        calls = law.atoms(sp.core.function.AppliedUndef)
        lags = [-float(call.args[0].as_coeff_Add()[0]) for call in calls]
        if (
            size(found) > 3
            or not lags
            or not all(10 <= lag <= 20 for lag in lags)
            or law.has(sp.sin, sp.cos)
        ):
            return False
        after_few, after_many = (law.subs(dict.fromkeys(calls, adults)) for adults in (300, 5000))
        grows = after_few.subs(dict.fromkeys(after_few.free_symbols, 100)) > 0
        return bool(grows and matrix([after_many], ["n"], at=2000)[0, 0] < 0)

    table = pd.read_csv(folder / "blowfly.csv").query("Day < 400")  # the flies change after this
    return Measured(runs(table, "Day", ["Count"], names=["n"]), delayed, {"delays": True})


def cascaded_tanks(folder):
    def has_root(expression):
        return any(
            power.exp.is_number and 0.3 < power.exp < 0.7
            for power in expression.doit().atoms(sp.Pow)
        )

    table = pd.read_csv(folder / "dataBenchmark.csv").assign(
        t=lambda rows: 4.0 * np.arange(len(rows))
    )

    def test(estimator):
        """The benchmark's protocol: 50 rows set the state, and the rest are simulated."""
        x = table[["yVal"]].to_numpy().copy()
        x[50:] = np.nan
        run = estimator.forecast(x, t=table.t.to_numpy(), u=table[["uVal"]].to_numpy()).mean[:, 0]
        error = np.sqrt(np.mean((run - table.yVal.to_numpy())[50:] ** 2))
        print(f"  test RMSE {error:.3f} V")
        return error < 0.7  # the textbook model, with square-root outflows, reaches 0.69

    data = runs(table, "t", ["yEst"], None, ["uEst"], ["y", "u"])
    return Measured(
        data, lambda found: size(found) <= 9 and any(map(has_root, found)), {"hidden": ["h"]}, test
    )


def tidy(folder, name, states, inputs=()):
    table = pd.read_csv(folder / "tidy" / f"{name}.csv")
    return runs(table, "t", list(states), "run" if "run" in table else None, list(inputs))


def formula(folder, name):
    """The last column is the target."""
    table = pd.read_csv(folder / "tidy" / f"{name}.csv")
    x, y = table.iloc[:, :-1].to_numpy(float), table.iloc[:, -1:].to_numpy(float)
    return {"x": x, "y": y, "names": list(table)[:-1], "targets": list(table)[-1:]}


def yeast(folder):
    return Measured(tidy(folder, "yeast", "n"), terms("n, n**2"))


def pines(folder):
    chapman_richards = (terms(f"h, {power}") for power in ("h**p", "sqrt(h)"))
    return Measured(
        tidy(folder, "pines", "h"), either(terms("1, h"), terms("h, h*log(h)"), *chapman_richards)
    )


def soybean(folder):
    return Measured(tidy(folder, "soybean", "w"), growth("w"))


def bonito(folder):
    return Measured(tidy(folder, "bonito", "L"), either(terms("1, L"), terms("L, L*log(L)")))


def oxygen_uptake(folder):
    return Measured(tidy(folder, "oxygen_uptake", "V", "u"), terms("1, V, u"))


def oxygen_demand(folder):
    return Measured(tidy(folder, "oxygen_demand", "y"), terms("1, y"))


def warfarin(folder):
    return Measured(tidy(folder, "warfarin", "c"), two_compartments("c", "h"), {"hidden": ["h"]})


def phenobarbital(folder):
    return Measured(tidy(folder, "phenobarbital", "c", "u"), terms("c, u"))


def mesotrione(folder):
    return Measured(tidy(folder, "mesotrione", "abc"), terms("a", "a, b", "b, c"))


def capacitor(folder):
    return Measured(tidy(folder, "capacitor", "V"), terms("V | 1"))


def silver(folder):
    return Measured(
        tidy(folder, "silver", "n"), with_background(two_compartments("n", "h")), {"hidden": ["h"]}
    )


def refinery(folder):
    return Measured(tidy(folder, "refinery", "y", "u"), terms("y, u | 1"))


def ball_and_beam(folder):
    def rolls(found):
        law = either(
            *(terms("y_dot", f"{tilt} | 1, y_dot, sign(y_dot)") for tilt in ("u", "sin(u)"))
        )
        return law(found) and bool(abs(matrix(found, ["u"])[1, 0] / 4.12 - 1) < 0.25)

    return Measured(tidy(folder, "ball_and_beam", "y", "u"), rolls, {"order": 2})


def adsorption(folder):
    rising = curve("a*(1 - exp(-b*x))", {"a": 239, "b": 5.5e-4}, x=(70, 800))
    return Measured(
        formula(folder, "adsorption"),
        either(rising, curve("a*b*x/(1 + b*x)", {"a": 437, "b": 3e-4}, x=(70, 800))),
    )


def transmittance(folder):
    law = curve("a*exp(-((x - m)/s)**2/2)", {"a": 0.38, "m": 451.5, "s": 4.09}, 1.5, x=(435, 470))
    return Measured(formula(folder, "transmittance"), law)


def planets(folder):
    return Measured(
        formula(folder, "planets"), curve("k*a**b", {"k": 365.25, "b": 1.5}, 1.02, a=(0.3, 10))
    )


def hubble(folder):
    return Measured(formula(folder, "hubble"), terms("d"))


def boyle(folder):
    return Measured(formula(folder, "boyle"), terms("1/V"))


def ryegrass(folder):
    usual, span = {"d": 7.8, "e": 3.1, "b": 2.8}, {"c": (0.1, 30)}
    law = either(
        curve("d/(1 + (c/e)**b)", usual, **span),
        curve("f + d/(1 + (c/e)**b)", usual | {"f": 0.48}, **span),
    )
    return Measured(formula(folder, "ryegrass"), law)


def viscometer(folder):
    return Measured(
        formula(folder, "viscometer"),
        curve("a*v/(w - b)", {"a": 29.4, "b": 2.2}, v=(10, 300), w=(20, 100)),
    )


BY_TOPIC = {
    "growth": [culture, orange, bacteria, yeast, pines, soybean, bonito],
    "ecology": [lynx_hare, competition, blowflies],
    "epidemics": [influenza],
    "physiology": [hiv, oxygen_uptake],
    "pharmacology": [theophylline, warfarin, phenobarbital, ryegrass],
    "chemistry": [puromycin, pinene, oxygen_demand, mesotrione, adsorption],
    "mechanics": [pendulum, spring, ball_and_beam],
    "circuits": [silverbox, capacitor],
    "heat": [heaters],
    "fluids": [cascaded_tanks, viscometer],
    "control": [refinery],
    "physics": [silver, transmittance, planets, hubble, boyle],
}
TOPICS = {make: topic for topic, makers in BY_TOPIC.items() for make in makers}
