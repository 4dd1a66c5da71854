import math

import pytest

from rtkin import FileError
from rtkin.files.tables import Table
from rtkin.units import ANGLE, Unit


def read(tmp_path, text):
    (tmp_path / "a.csv").write_text(text, "utf-8")
    table = Table(tmp_path / "a.csv", ["time"], "time_s,yaw_deg")
    return table.numbers("time", Unit("s")).tolist(), [math.degrees(x) for x in table.numbers("yaw", ANGLE)]


@pytest.mark.parametrize(
    "text",
    [
        "time,yaw\nms,deg\n0,1.5\n1000,2.125\n",
        "time;yaw;note\n[s];[°];-\n0;1,5\n1;2,125\n",
        "time_s,yaw [deg]\ns,deg\n0,1.5\n1,2.125\n",
        'time_s,yaw_deg\n0,1.5\n# the lens, "long\n1,2.125\n',
        "time_s,yaw_deg\n0,1.5\n#0.5,7\n#careful!\n########\n1,2.125\n",
        'time_s,yaw_deg,note\n0,1.5,"two\nlines, of text"\n1,2.125,\n',
        'time_s,yaw_deg\n0,"1,5"\n1,"2,125"\n',
        "time_s;yaw_deg\n0.000;1.500\n1.000;2.125\n",
    ],
)
def test_rows_of_units_comments_and_notes_leave_the_numbers_as_they_are(tmp_path, text):
    times, yaws = read(tmp_path, text)
    assert (times, yaws) == ([0, 1], pytest.approx([1.5, 2.125]))


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "#NAME?", "#REF!", "#WERT!", "#ЗНАЧ!", "#####"])
def test_a_row_that_begins_with_a_spreadsheet_error_is_not_a_comment(tmp_path, cell):
    with pytest.raises(FileError, match="row 3: time_s: .* correct the spreadsheet"):
        read(tmp_path, f"time_s,yaw_deg\n0,0\n{cell},5\n2,0\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('time_s,yaw_deg,note\n0,0,\n1,5,"out\n2,0,back\n', "row 3: a quote takes in the rows below"),
        ('time_s,yaw_deg,note\n0,0,"a\n1,5,b"\n2,0,\n', "row 2: a quote takes in the rows below"),
        ('time_ms,yaw_deg\n0,0\n"1,500",5\n', "row 3: time_ms: '1,500' is ambiguous; write 1500"),
        ("time_ms;yaw_deg\n0;0\n1.500;5\n", "row 3: time_ms: '1.500' is ambiguous; write 1500"),
        ("time_s,yaw_deg\nms,deg\n0,0\n", r"column 'time_s \[ms\]'"),
    ],
)
def test_what_would_lose_rows_or_change_a_scale_is_refused(tmp_path, text, message):
    with pytest.raises(FileError, match=message):
        read(tmp_path, text)


def test_a_unit_in_capitals_is_read(tmp_path):
    (tmp_path / "a.csv").write_text("NAME,KT [MNM/A],CURRENT [MA]\na,50,200\n")
    table = Table(tmp_path / "a.csv", ["name"], "")
    assert table.numbers("kt", Unit("N*m/A")) == pytest.approx([0.05])
    assert table.numbers("current", Unit("A")) == pytest.approx([0.2])
