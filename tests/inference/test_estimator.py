"""The estimator as scikit-learn and its callers meet it."""

import gc
import pickle
import subprocess
import sys
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import symanntex_keras as sx
from symanntex_keras.inference.clock import Clock
from symanntex_keras.inference.pipeline import stages
from symanntex_keras.inference.pipeline.queue import Queue
from symanntex_keras.inference.results import conclusion

X = np.random.default_rng(1).uniform(-2, 2, (200, 2))
Y = 2 * X[:, 0] - X[:, 0] * X[:, 1] + 0.01 * np.random.default_rng(2).standard_normal(200)
T = np.linspace(0, 5, 50)
DECAY = np.exp(-T)

DOES_NOT_APPLY = {
    "check_fit1d": "A 1-D x is one state's series.",
}


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(
    [sx.SymANNTEx(operators=(), verbose=0)], expected_failed_checks=lambda _: DOES_NOT_APPLY
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_clone_pickle_pipeline_and_cross_validation():
    estimator = sx.SymANNTEx(verbose=0)
    pipeline = make_pipeline(StandardScaler(with_mean=False), clone(estimator))
    assert cross_val_score(pipeline, X, Y, cv=2).min() > 0.999
    restored = pickle.loads(pickle.dumps(estimator.fit(X, Y)))
    assert restored.report() == estimator.report()
    np.testing.assert_array_equal(restored.predict(X), estimator.predict(X))


def test_data_frames_give_the_names(fit):
    frame = pd.DataFrame(X, columns=["N", "lambda"])
    estimator = fit(frame, pd.Series(Y, name="rate"))
    assert str(estimator.equations_) == "rate = 2 N - N lambda"
    np.testing.assert_array_equal(
        estimator.predict(frame[["lambda", "N"]]), estimator.predict(frame)
    )


def test_every_candidate_is_usable_as_equations(fit):
    estimator = fit(X, Y)
    first, *others = estimator.candidates_
    assert (first.equations, first.size, first.score) == (estimator.equations_, 2, 0)
    assert others
    for candidate in others:
        error = np.sqrt(np.mean((candidate.equations(X)[:, 0] - Y) ** 2)) / Y.std()
        assert candidate.error == pytest.approx(error, rel=0.05)
        assert candidate.score > 0


def test_a_seed_gives_the_same_equations_in_a_fresh_process(capsys):
    script = (
        "import numpy as np, symanntex_keras as sx\n"
        "x = np.random.default_rng(0).uniform(-2, 2, (300, 2))\n"
        "y = np.sin(3.1 * x[:, 0] - 2.4 * x[:, 1]) + 0.01 * np.cos(np.arange(300) ** 2)\n"
        "print(sx.SymANNTEx(random_state=3, verbose=0).fit(x, y).report())"
    )
    fresh = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    exec(script, {})
    assert "sin(" in fresh.stdout
    assert capsys.readouterr().out == fresh.stdout


def test_progress_goes_to_standard_error(capsys):
    sx.SymANNTEx().fit(X, Y)
    printed = capsys.readouterr()
    assert "Searching" in printed.err
    assert not printed.out


def test_max_time_returns_the_best_so_far(fit):
    estimator = fit(X, Y, max_time=1e-3)
    assert estimator.score(X, Y) > 0.99
    assert "stopped before its end" in estimator.report()


@pytest.mark.parametrize("cause", ["Ctrl-C", "max_time"])
@pytest.mark.parametrize(
    "place", [(stages, "_as_forced"), (Queue, "_fit"), (conclusion, "polished")]
)
def test_a_stop_at_any_stage_returns_a_whole_fit(place, cause, fit, monkeypatch, tmp_path):
    """The stop comes at the first call after the first forms have been fitted."""
    original, start, stage = getattr(*place), stages.start, ["starting"]

    def started(searcher):
        state, stage[0] = start(searcher), "searching"
        return state

    def stopping(*arguments):
        if stage[0] == "searching":
            stage[0] = "stopped"
            if cause == "Ctrl-C":
                raise KeyboardInterrupt
            monkeypatch.setattr(Clock, "remaining", -1.0)
        return original(*arguments)

    monkeypatch.setattr(stages, "start", started)
    monkeypatch.setattr(*place, stopping)
    x = DECAY + 0.003 * np.random.default_rng(0).standard_normal(50)
    with pytest.warns(UserWarning, match="Interrupted") if cause == "Ctrl-C" else nullcontext():
        estimator = fit(x, t=T, max_time=1e6, operators=())
    assert stage == ["stopped"]
    if cause == "Ctrl-C" or place[0] is not conclusion:
        assert estimator.verdict_ == "ambiguous" and "stopped before its end" in estimator.report()
    estimator.save(tmp_path / "fit.json")
    forecast = sx.SymANNTEx.load(tmp_path / "fit.json").forecast([1, np.nan], t=1.0)
    assert forecast.mean[1, 0] == pytest.approx(np.exp(-1), abs=0.01)


@pytest.mark.parametrize(("column", "problem"), [(np.full(200, 7.0), "constant"), (X[:, 0], "'a'")])
def test_a_constant_or_duplicated_column_is_named_and_passed_over(column, problem, fit, assert_law):
    with pytest.warns(UserWarning, match=f"'c'.*{problem}"):
        estimator = fit(np.column_stack([X, column]), Y, names=["a", "b", "c"])
    assert_law(estimator, "2*a - a*b")


def test_times_in_the_place_of_y_get_a_warning(fit):
    with pytest.warns(UserWarning, match=r"fit\(x, t=times\)"):
        fit(DECAY, T)


def test_a_constant_state_stays_constant(fit):
    with pytest.warns(UserWarning, match="constant"):
        estimator = fit(np.column_stack([DECAY, np.full(50, 3.0), np.zeros(50)]), t=T)
    assert str(estimator.equations_) == "dx0/dt = -x0\ndx1/dt = 0\ndx2/dt = 0"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": X, "y": Y[:-1]}, "y has 199 rows, but x has 200"),
        ({"x": X, "y": np.where(Y > 0, Y, np.nan)}, "y must be finite"),
        ({"x": X, "y": Y, "names": ["a"]}, "Expected 2 names"),
        ({"x": X, "y": Y, "operators": ["sinc"]}, "Unknown operator 'sinc'"),
        ({"x": X, "y": Y, "max_time": -1}, "max_time"),
        ({"x": X, "y": Y, "order": 2}, "order=2"),
        ({"x": "run.csv"}, "read_table"),
        ({"x": DECAY, "t": "time"}, "not a name"),
        ({"x": DECAY, "t": T, "discrete": "False"}, "True or False"),
        ({"x": DECAY, "t": T, "known": {"x0": "-k*t"}}, "time_dependent=True"),
        ({"x": pd.DataFrame({"x": DECAY, "label": "a"}), "t": T}, "'a' at row 0, column 1"),
        ({"x": X}, "Pass derivatives"),
        ({"x": DECAY[:3], "t": T[:3]}, "Too few rows"),
        ({"x": np.column_stack([DECAY, np.full(50, np.nan)]), "t": T}, "'x1' is measured in 0"),
        ({"x": DECAY, "t": T[:-1]}, "t has 49 rows"),
        ({"x": DECAY, "t": 0}, "above 0"),
        ({"x": DECAY, "t": T, "u": T[:-1]}, "u has 49 rows"),
        ({"x": [DECAY, DECAY], "t": [T, T], "u": T}, "u must be a list"),
        ({"x": DECAY, "t": np.r_[0:34, 31.5, 35:50]}, "from 33.0 to 31.5 at row 34"),
        ({"x": DECAY, "t": T, "order": 3}, "order must be 1 or 2"),
    ],
)
def test_bad_input_gets_an_error_that_names_the_cause(arguments, message, fit):
    with pytest.raises(ValueError, match=message):
        fit(**arguments)


def test_fit_takes_scikit_learns_name_and_score_takes_inputs():
    estimator = sx.SymANNTEx(verbose=0).fit(X=X[:, :1], y=Y, u=X[:, 1])
    assert estimator.score(X[:, :1], Y, u=X[:, 1]) > 0.999
    assert estimator.score(X[:, :1], Y, u=-X[:, 1]) < 0.9


def test_a_fit_leaves_the_garbage_collector_as_it_was_even_if_it_fails():
    before, t = gc.get_threshold(), np.linspace(0, 4, 20)
    sx.SymANNTEx(known={"x": "-k*x"}, verbose=0).fit(np.exp(-t), t=t, names=["x"])
    with pytest.raises(ValueError, match="names"):
        sx.SymANNTEx(verbose=0).fit(np.exp(-t), t=t, names=["x", "y"])
    assert gc.get_threshold() == before
