"""Fields come out of long tables, tables of sensors and arrays alike."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import symanntex_keras as sx

T, X, Y = np.arange(6) / 2, np.array([0, 1, 2.5, 3, 4, 5, 7, 8]), np.array([-1.0, 0, 2])
U = np.round(np.sin(T[:, None] + X / 4), 4)


def write(path, header, rows):
    path.write_text("\n".join(",".join(map(str, row)) for row in [header, *rows]), "utf-8")
    return path


def long_rows():
    return [(t, x, U[i, j]) for i, t in enumerate(T) for j, x in enumerate(X)]


def assert_field(table, values=U):
    np.testing.assert_array_equal(table.x[0][..., 0], values)
    np.testing.assert_array_equal(table.t[0], T)
    np.testing.assert_array_equal(table.space[0]["x"], X)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.permutations(long_rows()))
def test_a_long_table_may_have_its_rows_in_any_order_and_lack_some(tmp_path_factory, rows):
    path = write(tmp_path_factory.mktemp("a") / "a.csv", ["time", "depth (m)", "c (mM)"], rows[1:])
    table, values = sx.read_table(path, space="depth"), U.copy()
    values[np.ix_(rows[0][0] == T, rows[0][1] == X)] = np.nan
    assert_field(table, values)
    assert (table.states, table.units) == (("c",), {"x": "m", "c": "mM"})


def test_a_long_table_may_have_runs_two_axes_and_two_fields(tmp_path):
    rows = [
        (r, y, x, t, k * u + y, y)
        for r, k in ("a1", "b2")
        for t, x, u in long_rows()
        for y in Y
        for k in [int(k)]
    ]
    table = sx.read_table(
        write(tmp_path / "a.csv", ["run", "y", "x", "t", "a", "b"], rows), space=["x", "y"], since=1
    )
    assert (table.runs, table.states, list(table.space[1])) == (("a", "b"), ("a", "b"), ["x", "y"])
    np.testing.assert_allclose(table.x[1][..., 0], 2 * U[2:, :, None] + Y)


@pytest.mark.parametrize("heading", ["T{} (K)", "T_{}cm", "{}", "x={}"])
def test_sensors_get_their_places_from_the_user_or_their_headings(tmp_path, heading):
    header = ["time", *(heading.format(x) for x in X[::-1])]
    path = write(tmp_path / "a.csv", header, np.column_stack([T, U[:, ::-1]]))
    assert_field(sx.read_table(path, space=X[::-1]))
    assert_field(table := sx.read_table(path, space="auto"))
    assert table.states == ("T" if "T" in heading else "u",)


def test_a_dead_sensor_keeps_its_place(tmp_path):
    rows = [[t, *row[:2], "", *row[3:]] for t, row in zip(T, U, strict=True)]
    table = sx.read_table(write(tmp_path / "a.csv", ["time", *"abcdefgh"], rows), space=X)
    assert_field(table, np.where(X[2] == X, np.nan, U))


def test_sensors_in_a_row_are_pointed_out_and_unrelated_columns_are_not(tmp_path):
    header = ["time", *(f"T{n}" for n in range(8))]
    for values, expected in ((U, True), (U[:, [3, 7, 0, 5, 2, 6, 1, 4]], False)):
        table = sx.read_table(write(tmp_path / "a.csv", header, np.column_stack([T, values])))
        assert any("sensors in a row" in note for note in table.notes) == expected


def test_arrays_are_matched_to_their_axes_by_length(tmp_path):
    np.savez(tmp_path / "a.npz", t=T, x=X, usol=U.T + 1e-12j, viscosity=0.1)
    assert_field(sx.read_table(tmp_path / "a.npz", space="x"))
    cube = U.T[:, None, :] + Y[:, None]
    x, y = np.meshgrid(X, Y, indexing="ij")
    savemat(tmp_path / "a.mat", {"t": T, "X": x, "Y": y, "u": cube})
    table = sx.read_table(tmp_path / "a.mat", space="auto")
    np.testing.assert_array_equal(table.x[0][..., 0], U[..., None] + Y)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (long_rows() * 2, {"space": "x"}, "Line 50 repeats"),
        (long_rows(), {"space": "z"}, "z"),
        (long_rows(), {"space": "x", "targets": "u"}, "`targets` does not apply"),
        ([(t, 1, 2) for t in T], {"space": [1, 2, 3]}, "3 different places, but there are 2"),
        ([(n, n * n, n % 3) for n in range(30)], {"space": "x"}, "lie on no grid"),
    ],
)
def test_a_mistake_is_named(tmp_path, rows, options, message):
    with pytest.raises(ValueError, match=message):
        sx.read_table(write(tmp_path / "a.csv", ["t", "x", "u"], rows), **options)
