"""Measurements from arrays and from files."""

import math

import numpy as np
import pytest

from dgfrac import InputError, InputWarning, Measurements
from tests.support.decay import TIMES, exact, fit

pytestmark = pytest.mark.serial


def test_a_square_table_has_a_row_for_each_time():
    data = Measurements(t=[1, 2], x=[10, 20], value=[[1, 2], [3, 4]], sigma=0.5)
    assert data.t.tolist() == [1, 1, 2, 2]
    assert data.points.tolist() == [[10], [20], [10], [20]]
    assert data.value.tolist() == [1, 2, 3, 4]
    assert data.sigma.tolist() == [0.5] * 4


def test_a_file_gives_columns_and_numbers_stand_for_the_rest(tmp_path):
    path = tmp_path / "well.csv"
    path.write_text("Well 7\nTime;Depth;C\n0,5;1;2,25\n1,5;2;\n2,5;3;4,5\n")
    data = Measurements.read(path, t="time", value="c", x=7, y="depth")
    assert (data.t.tolist(), data.value.tolist()) == ([0.5, 2.5], [2.25, 4.5])
    assert data.points.tolist() == [[7, 1], [7, 3]]
    assert data.skipped == {"above the header": 1, "missing value": 1}


def test_a_bad_row_of_a_file_is_named_by_its_line(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("t,value,sd\n\n1,2,0.1\n2,3,0\n")
    with pytest.raises(InputError, match="data.csv, line 4: sigma is 0"):
        Measurements.read(path, x=1, sigma="sd")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"t": [1, -2]}, "At index 1: t is -2"),
        ({"value": [1, math.nan]}, "At index 1: value is nan"),
        ({"value": [], "t": []}, "no measurements"),
        ({"t": [1, 2, 3]}, r"t has the shape \(3,\), but value has \(2,\)"),
        ({"x": [(0, 1), (1, 1)]}, "coordinates apart"),
        ({"x": "depth"}, "x must be real numbers"),
        ({"x": None, "y": 1}, "y but no x"),
        ({"z": 1}, "z but no y"),
    ],
)
def test_bad_arrays_are_refused_by_name(change, words):
    with pytest.raises(InputError, match=words):
        Measurements(**{"t": [1, 2], "x": 0, "value": [1, 2]} | change)


def test_a_table_pasted_from_markdown_with_respelt_names_is_read(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("```csv\nt,X Cm,C-Rel\n1,11,0.25\n```\n")
    data = Measurements.read(path, x="x_cm", value="c_rel")
    assert (data.points.tolist(), data.value.tolist()) == ([[11]], [0.25])


def test_masked_entries_and_codes_for_gaps_are_skipped_and_counted():
    value = np.ma.masked_invalid([1, math.nan, -9999, 4])
    with pytest.warns(InputWarning, match="At index 2: value is -9999"):
        data = Measurements(t=[1, 2, 3, 4], value=value)
    assert (data.t.tolist(), data.value.tolist()) == ([1, 4], [1, 4])
    assert data.skipped == {"masked": 1, "missing value": 1}


class Frame:
    """As much of a pandas frame as is used."""

    def __init__(self, columns):
        self.columns = columns

    def __getitem__(self, name):
        return np.array(self.columns[name], dtype=object)


def test_a_frame_is_read_as_a_file_is():
    frame = Frame({"well": list("ABAA"), "Time (h)": [1, 2, 3, 4], "c": [0.5, 9, math.nan, 2]})
    data = Measurements.read(frame, t="time", value="c", where={"well": "A"})
    assert (data.t.tolist(), data.value.tolist(), data.points.size) == ([1, 4], [0.5, 2], 0)
    assert data.skipped == {"not selected": 1, "missing value": 1}
    assert data.labels == {"t": "Time (h)", "value": "c"}
    with pytest.raises(InputError, match=r"has the columns \['well'"):
        Measurements.read(frame)


def test_a_frame_with_the_usual_columns_can_be_fitted():
    frame = Frame({"t": TIMES, "x": 0 * TIMES, "value": exact(TIMES), "sigma": 0 * TIMES + 0.1})
    result = fit({"rate": 1}, frame)
    assert result.values["rate"] == pytest.approx(1.5, rel=1e-4)
    assert result.stderr["rate"] > 0.01  # from sigma, for there is no noise
