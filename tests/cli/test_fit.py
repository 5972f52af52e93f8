import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from symanntex_cli.console import in_command_terms
from symanntex_keras import Equations, SymANNTEx
from symanntex_keras.inference.finder import Finder

T = np.linspace(0, 8, 60)
NOISE = 1 + 0.002 * np.random.default_rng(0).normal(size=len(T))
GROWTH = pd.DataFrame({"Year": 1900 + T, "N (1000)": NOISE * 50 / (1 + 24 * np.exp(-T))}).round(5)


def terms(equations):
    return [
        {str(term.as_coeff_Mul()[1]) for term in expr.as_ordered_terms()}
        for expr in equations.sympy()
    ]


def test_an_ordinary_table_needs_no_option_however_it_was_saved(symanntex):
    GROWTH.assign(site="pond").to_csv("clean.csv", index=False)
    text = "Teich 3\n" + GROWTH.to_csv(index=False, sep=";", decimal=",")
    Path("other.csv").write_text(text, encoding="utf-16")

    clean = symanntex("fit", "clean.csv", "--save", "e.json", "--plot", "fit.png")
    equations = Equations.load("e.json")
    assert clean.status == 0 and clean.out.startswith(f"{equations}\n\nVerdict")
    assert terms(equations) == [{"N (1000)", "N (1000)**2"}]
    assert "Time: Year.\nStates: N (1000).\nIgnored: site (text)." in clean.err
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")

    other = json.loads(symanntex("fit", "other.csv", "--json").out)
    assert other["equations"] == [str(equations)] == other["candidates"][0]["equations"]
    assert other["verdict"] in clean.out and len(other["constants"]) == 2


def test_targets_are_explained_by_the_other_columns(symanntex):
    a, b = np.random.default_rng(0).uniform(1, 2, (2, len(T)))
    pd.DataFrame({"a": a, "b": b, "area": 3 * a * b * NOISE}).to_csv("t.csv", index=False)
    outcome = symanntex("fit", "t.csv", "--targets", "area", "--save", "e.json", "--plot", "e.svg")
    assert outcome.out.startswith("area = ") and terms(Equations.load("e.json")) == [{"a*b"}]


@pytest.fixture
def asked(monkeypatch):
    """What the estimator was asked to do; the search itself is cut short by Ctrl-C."""
    seen = {}

    def fit(self, x, y=None, **data):
        seen.update(self._options(), x=x, y=y, **data)
        raise KeyboardInterrupt

    monkeypatch.setattr(Finder, "fit", fit)
    return seen


def test_every_option_reaches_the_estimator(symanntex, asked):
    Path("t.csv").write_text("flask,a=b,c,pump\nA,1,2,0\nA,2,3,1\nB,4,5,1\nB,5,7,0\n")
    options = "--step 4 --states a=b --inputs pump --run flask --order 2 --time-dependent"
    options += " --operators sin exp --max-time 9 --seed 7 --known"
    outcome = symanntex("fit", "t.csv", *options.split(), "a=b'' = -k*a=b + ...")
    assert outcome.status == 130 and outcome.err.endswith("Interrupted.\n")
    np.testing.assert_array_equal(asked["t"], [[0, 4], [0, 4]])
    np.testing.assert_array_equal(asked["u"], [[[0], [1]], [[1], [0]]])
    assert asked["names"] == ("a=b", "pump") and asked["known"] == {"a=b": "-k*a=b + ..."}
    assert (asked["order"], asked["max_time"], asked["random_state"]) == (2, 9, 7)
    assert asked["time_dependent"] and asked["operators"] == ["sin", "exp"]


def test_what_the_file_says_reaches_the_estimator_unless_it_is_overruled(symanntex, asked):
    Path("t.csv").write_text("TIME,AMT,DV,sd\n0,9,.,.\n1,.,4,0.4\n2,.,2,0.3\n9,.,BLQ,.\n")
    said = symanntex("fit", "t.csv").err
    assert asked["input_kinds"] == {"AMT": "impulse"} and asked["names"] == ("DV", "AMT")
    assert "pair them with --sigma," in said and "give --limit." in said
    said = symanntex(
        "fit", "t.csv", "--limit", "DV=0.5", "--input-kinds", "amt=held", "--sigma"
    ).err
    assert asked["input_kinds"] == {"AMT": "held"} and "Error bars" not in said
    assert "Censored, as below a limit: 1 in DV" in said
    Path("t.csv").write_text("t,rep1,rep2\n0,9,8\n1,4,5\n2,2,3\n")
    assert "give --replicates." in symanntex("fit", "t.csv").err and len(asked["x"]) == 2
    symanntex("fit", "t.csv", "--replicates")
    assert asked["names"] == ("rep1", "rep2")


def test_what_the_user_knows_reaches_the_estimator(symanntex, asked):
    Path("t.csv").write_text("t,a (M),b,q (W)\n0,1,2,0\n1,2,3,1\n2,4,5,1\n")
    options = (
        "--inputs q --input-kinds q=held --hidden gut --delays --varying k --bounds k=0: c=-1:2"
    )
    known = ["--known", "gut' = -k*gut + c*q", "--conserved", "a + b"]
    symanntex("fit", "t.csv", *options.split(), *known)
    assert asked["input_kinds"] == {"q (W)": "held"} and asked["hidden"] == ["gut"]
    assert asked["delays"] and asked["varying"] == ["k"] and asked["conserved"] == ["[a (M)] + b"]
    assert asked["bounds"] == {"k": (0, None), "c": (-1, 2)}
    assert asked["known"] == {"gut": "-k*gut + c*[q (W)]"}
    symanntex("fit", "t.csv", "--hidden", "2", "--varying")
    assert asked["hidden"] == 2 and asked["varying"] == []


def test_how_it_was_measured_and_what_is_suspected_reach_the_estimator(symanntex, asked):
    Path("t.csv").write_text("t,y (V),sd,z\n0,4,0.4,1\n1,2,0.3,3\n2,<1,,4\n")
    options = "--hidden a b --starts a=0 b=b0 --noise y=lognormal --topic heat --no-search"
    laws = ["--laws", "one: a = -k*a; b' = k*a", "two: a = -k*a*y"]
    symanntex("fit", "t.csv", *options.split(), "--observed", "y = a + b", *laws)
    assert asked["observed"] == {"y (V)": "a + b"} and asked["starts"] == {"a": "0", "b": "b0"}
    assert asked["noise"] == {"y (V)": "lognormal"} and asked["topic"] == "heat"
    assert asked["laws"] == {"one": {"a": "-k*a", "b": "k*a"}, "two": {"a": "-k*a*[y (V)]"}}
    assert asked["search"] is False
    np.testing.assert_array_equal(asked["sigma"][0][:, 0], [0.4, 0.3, np.nan])
    assert asked["censored"][0][:, 0].tolist() == [False, False, True] and asked["x"][0][2, 0] == 1
    Path("laws.toml").touch()
    symanntex("fit", "t.csv", "--noise", "counts", "--laws", "laws.toml")
    assert (asked["noise"], asked["laws"], asked["search"]) == ("counts", "laws.toml", True)
    assert (
        "overwrite" in symanntex("fit", "t.csv", "--laws", "laws.toml", "--save", "laws.toml").err
    )


@pytest.mark.parametrize(
    ("first", "options", "starts"),
    [
        ("", [], {"DV": "0"}),
        ("0,.,0\n", [], {"DV": "0"}),
        ("0,.,<0.5\n", [], {"DV": "0"}),
        ("0,.,3\n", [], None),
        ("", ["--starts"], None),
        ("", ["--from", "0.5"], None),
        ("", ["--hidden", "gut", "--known", "gut = AMT - k*gut"], {"gut": "0"}),
    ],
)
def test_what_is_dosed_starts_at_zero_unless_it_may_have_been_there(
    symanntex, asked, first, options, starts
):
    Path("t.csv").write_text(f"TIME,AMT,DV\n{first}0,9,.\n1,.,4\n2,9,.\n3,.,5\n4,.,2\n")
    said = symanntex("fit", "t.csv", *options).err
    assert asked["starts"] == starts and ("give --starts alone" in said) == bool(starts)


def test_a_measurement_at_the_time_of_a_repeated_dose_is_a_trough(symanntex):
    rows = ["ID,TIME,AMT,ADDL,II,DV", "1,0,100,2,12,."]
    for t in (1, 3, 6, 12, 13, 18, 24, 26, 36):
        level = sum(5 * np.exp(-0.15 * (t - at)) for at in (0, 12, 24) if at < t)
        rows.append(f"1,{t},.,.,.,{level:.3f}")
    Path("t.csv").write_text("\n".join(rows))
    result = json.loads(symanntex("fit", "t.csv", "--known", "DV = AMT/V - k*DV", "--json").out)
    values = {each["term"]: each["value"] for each in result["constants"]}
    assert values == pytest.approx({"V": 20, "k": 0.15}, rel=1e-3) and result["starts"] == [[0]]


def test_any_law_can_be_chosen_saved_and_fitted_again(symanntex):
    GROWTH[::3].to_csv("t.csv", index=False)
    laws = ["Gompertz: N = r*N*log(K/N)", "mine: N = r*N*(1 - N/K)"]
    command = ["fit", "t.csv", "--no-search", "--save", "e.json", "--laws", *laws]
    slip = symanntex(*command, "--choose", "3")
    assert slip.status == 1 and "2 or 'mine' or 'Gompertz'" in slip.err
    assert "mine (the choice" in slip.out and not Path("e.json").exists()

    result = json.loads(symanntex(*command, "--choose", "2", "--json", "--report", "e.html").out)
    assert [each["name"] for each in result["candidates"]] == ["mine", "Gompertz"]
    assert sum(each["probability"] for each in result["candidates"]) == pytest.approx(1)
    assert result["chosen"] == 1 and "log" in result["equations"][0]
    assert set(result["forcing"]) == {"N (1000)"}
    assert "2. Gompertz (the choice" in Path("e.html").read_text("utf-8")

    SymANNTEx.load("e.json").choose("mine").save("mine.json")
    GROWTH.assign(Year=2 * T).to_csv("slow.csv", index=False)
    again = symanntex("fit", "slow.csv", "--known", "mine.json", "--save", "slow.json")
    assert again.status == 0
    np.testing.assert_allclose(Equations.load("slow.json")([[25]]), 0.5 * 25 / 2, rtol=0.01)


def test_an_observed_column_is_forecast_after_the_states(symanntex):
    y = 1 + 3 * np.exp(-T[::3] / 2) * NOISE[::3]
    pd.DataFrame({"t": T[::3], "y": y}).to_csv("t.csv", index=False)
    options = "--hidden x --known x=-k*x --observed y=b+a*x --starts x=1 --forecast f.csv"
    assert symanntex("fit", "t.csv", *options.split(), "--report", "e.html").status == 0
    table = pd.read_csv("f.csv")
    assert list(table) == ["t", "x", "x low", "x high", "y", "y low", "y high"]
    np.testing.assert_allclose(table["y"], 1 + 3 * np.exp(-table["t"] / 2), rtol=0.01)
    assert "Observed: y = " in Path("e.html").read_text("utf-8")


def test_units_are_labels_until_the_search_is_told_to_use_them(symanntex):
    rows = "".join(f"{t},{5 * np.exp(-t / 4):.2f},{3 * np.exp(-t / 9):.2f}\n" for t in range(15))
    Path("t.csv").write_text(f"time,c,glow\nmin,mg/L,a.u.\n{rows}")
    command = ["fit", "t.csv", "--known", "glow = -g*glow", "--operators", "--save", "e.json"]
    plain = symanntex(*command)
    assert "Units: time in min, c in mg/L, glow in a.u." in plain.out and "1/min" not in plain.out
    assert Equations.load("e.json").units == {"t": "min", "c": "mg/L", "glow": "a.u."}
    used = symanntex(*command, "--units", "--report", "fit.html")
    assert "1/min" in used.out and "a.u. of glow is not known" in used.err
    assert Path("fit.html").read_text("utf-8").count("<td>1/min</td>") >= 1
    assert "Pint cannot read" in symanntex(*command, "--units", "glow=sparkles").err


def test_each_run_is_denoised_and_forecast(symanntex):
    t = np.arange(21) / 4
    noise = np.random.default_rng(0).normal(0, 0.02, (2, len(t)))
    x = np.outer([4, 2], np.exp(-0.3 * t)) + noise
    rows = {"jar": np.repeat([1, 2], len(t)), "t": np.tile(t, 2), "x": x.ravel()}
    pd.DataFrame(rows).to_csv("t.csv", index=False)
    options = "--known x=-k*x --denoised d.csv --forecast f.csv --ahead 3"
    assert symanntex("fit", "t.csv", *options.split()).status == 0
    for path, end in (("d.csv", 5), ("f.csv", 8)):
        table = pd.read_csv(path)
        truth = table["run"].map({1: 4, 2: 2}) * np.exp(-0.3 * table["t"])
        np.testing.assert_allclose(table["x"], truth, atol=0.03)
        assert table.groupby("run")["t"].max().tolist() == [end, end]
    assert (table["x low"] < table["x"]).all() and (table["x"] < table["x high"]).all()


def test_roles_are_found_and_rows_are_chosen(symanntex, asked):
    rows = [
        f"{rig},{load},{t},{np.sin(t + load):.4f},{np.cos(t / 3):.4f},{t // 6 % 2}"
        for rig, load in (("a", 2.5), ("b", 4.0), ("c", 7.0))
        for t in range(30)
    ]
    Path("t.csv").write_text("\n".join(["Rig,load,t,x (m),Vin (V),heater", *rows]))
    outcome = symanntex("fit", "t.csv", "--where", "rig=a", "rig=c", "--from", "2", "--until", "25")
    assert asked["names"] == ("x (m)", "Vin (V)", "load", "heater")
    np.testing.assert_array_equal(asked["t"], [range(2, 26)] * 2)
    assert "--inputs" in outcome.err and "=" not in outcome.err

    symanntex("fit", "t.csv", "--inputs", "Vin", "--operators", "--known", "x' = Vin - k*x (m)")
    assert asked["names"] == ("x (m)", "heater", "Vin (V)") and asked["operators"] == []
    assert asked["known"] == {"x (m)": "[Vin (V)] - k*x (m)"}


def test_without_a_time_the_columns_are_listed_and_targets_are_asked_for(symanntex, asked):
    Path("t.csv").write_text(",conc,rate,state\n1,0.1,7,a\n2,0.4,9,a\n3,0.1,5,b\n4,0.4,6,b\n")
    assert "among conc, rate, state. To explain" in symanntex("fit", "t.csv").err
    assert '--run "state"' in symanntex("fit", "t.csv", "--targets", "rate").err
    assert asked["names"] == ("conc",)


def test_a_map_needs_no_time_and_each_file_is_a_run(symanntex, asked):
    Path("t.csv").write_text("x\n0.3\n0.8\n0.5\n")
    symanntex("fit", "t.csv", "t.csv", "--discrete")
    assert asked["discrete"] and asked["t"] is None and len(asked["x"]) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.csv", "absent.csv: No such file"),
        (".", "is a folder"),
        ("t.csv --save absent/e.json", "there is no folder absent"),
        ("t.csv --save t.csv/e.json", "Cannot write"),
        ("t.csv --save .", "it is a folder"),
        ("t.csv --save t.csv", "would overwrite"),
        ("t.csv --save e.png --plot e.png", "would overwrite"),
        ("t.csv --plot fit.docx", "End its name in .png"),
        ("t.csv --states depth", "no column 'depth'"),
        ("t.csv --time Year --step 1", "--time or --step, not both"),
        ("t.csv --states Year 2", "Found no time column"),
        ("t.csv --time 2 --states 1", "with --run"),
        ("t.csv --ahead 3", "how far --forecast goes"),
        ("t.csv --where Year", "COLUMN=VALUE"),
        ("t.csv --from 3000", "They run from 1900 to 1908"),
        ("t.csv --step -1", "above 0"),
        ("t.csv --seed one", "whole number"),
        ("t.csv --known x", "STATE = EXPRESSION"),
        ("t.csv --known t.csv N=-k*N", "one saved file and nothing else"),
        ("t.csv --plto fit.png", "unrecognized arguments: --plto"),
    ],
)
def test_a_mistake_gets_one_message_before_the_fit_starts(symanntex, asked, arguments, message):
    GROWTH.to_csv("t.csv", index=False)
    before = Path("t.csv").read_bytes()
    outcome = symanntex("fit", *arguments.split())
    assert outcome.status in (1, 2) and not outcome.out and not asked
    assert outcome.err.startswith("error: ") and outcome.err.count("\n") == 1
    assert message in outcome.err and Path("t.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--operators", "sine"], "Unknown operator"),
        (["--known", "N (1000) = x.y"], "Cannot read"),
        (["--laws", "N = -k*N"], "NAME: STATE = EXPRESSION"),
        (["--topic", "grwoth"], "'growth'"),
        (["--no-search"], "--no-search compares the laws that you give. Pass some in --laws."),
    ],
)
def test_the_estimators_refusals_are_messages_too(symanntex, options, message):
    GROWTH.to_csv("t.csv", index=False)
    outcome = symanntex("fit", "t.csv", *options)
    assert outcome.status == 1 and message in outcome.err.splitlines()[-1]


def test_advice_names_options_and_leaves_equations_alone():
    advice = 'Try order=2, time_dependent=True or dates="dmy". Start from time = 2.'
    expected = 'Try --order 2, --time-dependent or --dates "dmy". Start from time = 2.'
    assert in_command_terms(advice) == expected
    advice = """Give input_kinds={"q": "held", "d": "impulse"} (hidden=['a', 'b'])."""
    assert (
        in_command_terms(advice)
        == """Give --input-kinds "q=held" "d=impulse" (--hidden 'a' 'b')."""
    )


@pytest.mark.parametrize("arguments", ["--help", "fit --help", "fit t.csv --oder 2", "fit no.csv"])
def test_help_and_slips_answer_without_loading_the_library(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "symanntex_cli", *arguments.split()]
    outcome = subprocess.run(command, capture_output=True, text=True)
    assert (outcome.returncode == 0) == ("help" in arguments)
    assert "symanntex_cli.arguments" in outcome.stderr
    assert "tensorflow" not in outcome.stderr and "numpy" not in outcome.stderr
