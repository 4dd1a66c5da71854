import datetime
import math

import openpyxl
import pytest

from rtkin import FileError
from rtkin.files.tables import Table
from rtkin.files.times import TIME_COLUMNS, read_times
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
        ('time_s,yaw_deg,note\n0,0,\n1,5,"out\n2,0,back\n', "row 3: a quote includes the rows below"),
        ('time_s,yaw_deg,note\n0,0,"a\n1,5,b"\n2,0,\n', "row 2: a quote includes the rows below"),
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


@pytest.mark.parametrize(
    "text",
    [
        "time_s,yaw_deg\n10,1\n10.02,2\n",
        "timestamp_s,yaw_deg\n1790000000.01,1\n1790000000.03,2\n",
        "timestamp [ns],yaw_deg\n1790000000010000001,1\n1790000000030000001,2\n",
        "time,yaw_deg\n2026-12-31T23:59:59.99Z,1\n2027-01-01T01:00:00.01+01:00,2\n",
        "Time (UTC);yaw_deg\n2026-03-01 12:00:00,5;1\n2026-03-01 12:00:00,52;2\n",
        "time,yaw_deg\n2026/03/01 23:59:59.99,1\n02.03.2026 00:00:00.01,2\n",
        "time,yaw_deg\n9:59:59.99,1\n10:00:00.01,2\n",
        "Time series of a scan\n# time [s]   yaw [deg]\n  0.00 \t 1\n  0.02   2 \n",
    ],
)
def test_times_are_read_to_full_precision_however_they_are_written(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    table = Table(tmp_path / "a.csv", TIME_COLUMNS, "")
    assert read_times(table)[0] == pytest.approx([0, 0.02], abs=1e-14)
    assert table.numbers("yaw", Unit("deg")).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"time,yaw_deg\n01/02/2026 12:00:00,0\n", "row 2: .* cannot be read as a time"),
        (
            b"time,yaw_deg\n2026-03-01T12:00:00Z,0\n2026-03-01T12:00:01,0\n",
            "row 3: .* write every row in the same form",
        ),
        (b"time_s roll_deg yaw_deg\n0 1\n", "row 2 has 2 cells under 3 headers"),
        ("time_s,yaw [°]\n0,0\n".encode("cp949"), "line 1 is not valid UTF-8; .* encoding"),
        ("시간,각도\n0,0\n".encode("cp949"), "line 1 is not valid UTF-8; .* encoding"),
        ("time_s,yaw [°]\n0,0\n".encode() + b"# \xe9\n", "line 3 is not valid UTF-8; .* encoding"),
        (b"PK\x03\x04xl/workbook", "the workbook is damaged"),
    ],
)
def test_the_true_cause_is_named(tmp_path, data, message):
    (tmp_path / "a.csv").write_bytes(data)
    with pytest.raises(FileError, match=message):  # noqa: PT012
        table = Table(tmp_path / "a.csv", TIME_COLUMNS, "")
        read_times(table), table.numbers("yaw", ANGLE)


def test_a_workbook_is_read_from_the_first_sheet_that_has_the_columns(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this file"])
    for name in ("Cycle", "Old cycle"):
        sheet, start = book.create_sheet(name), datetime.datetime(2026, 3, 1, 12)
        for row in (["A title"], [], ["Time", "Yaw\n[°]", "share [%]", "ratio"], [start, 1.5, 0.9, "50:1"]):
            sheet.append(row)
        sheet.append([start + datetime.timedelta(seconds=0.25), "2.125", 80, 4.3])
        sheet["C4"].number_format = "0%"
    book.save(tmp_path / "a.xlsx")
    table = Table(tmp_path / "a.xlsx", TIME_COLUMNS, "")
    assert (read_times(table)[0].tolist(), table.lines) == ([0, 0.25], [4, 5])
    assert table.numbers("yaw", Unit("deg")).tolist() == [1.5, 2.125]
    assert table.numbers("share", Unit("percent")).tolist() == [90, 80]
    assert table.ratios("ratio").tolist() == [50, 4.3]
    assert table.notes == ["only the sheet 'Cycle' is read, not 'Old cycle'"]
