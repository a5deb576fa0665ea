"""Reading records, schedules and frequency responses from tables as people and programs save them."""

import io
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

import mulcon
from mulcon import MulconError
from mulcon.io.decoding import decode_text
from mulcon.io.tables.reader import convert_data, read_table
from mulcon.io.tables.record import read_record, read_records
from mulcon.io.tables.response import is_response, read_response
from mulcon.io.tables.signals import RecordOptions
from tests.support.running import run_for_data, run_for_error

START = datetime(2024, 3, 31, 23, 59)
ROWS = [(START + timedelta(seconds=30 * k), k // 2 * 1.5, 1000.25 + k) for k in range(6)]
NUMERIC_ROWS = [(30 * k, *row[1:]) for k, row in enumerate(ROWS)]


def parse_record(content, name="r.csv", **options):
    table = read_table(content.encode() if isinstance(content, str) else content, Path(name))
    return read_record(table, RecordOptions(**{"inputs": ["u"], "outputs": ["y"]} | options))


def format_rows(template, header="time,u,y", rows=ROWS):
    return "\n".join([header, *(template.format(*row) for row in rows)])


def format_times(times, heading="time"):
    return format_rows("{},{},{}", f"{heading},u,y", [(time, k // 2, k) for k, time in enumerate(times)])


def create_workbook(rows, time_format=None, cover=()):
    workbook, stream = openpyxl.Workbook(), io.BytesIO()
    sheet = workbook.active
    if cover:
        sheet.append(cover)
        sheet = workbook.create_sheet("data")
    for row in rows:
        sheet.append(row)
    for cell in sheet["A"] if time_format else ():
        cell.number_format = time_format
    workbook.save(stream)
    return stream.getvalue()


def save_variables(save, *arguments, **variables):
    save(stream := io.BytesIO(), *arguments, **variables)
    return stream.getvalue()


FORMS = {
    "iso": format_rows("{:%Y-%m-%dT%H:%M:%S}Z,{},{}"),
    "american": format_rows('{:%m/%d/%Y %I:%M:%S %p},{},"{:,}"'),
    "historian": format_rows(
        "{:%d-%b-%y %H:%M:%S},{},{},Good", "Export,Unit 3\n\nTimestamp,u,y,Status\n,%,m3/h,"
    ),
    "ctime": format_rows("{:%a %b %d %H:%M:%S %Y},{},{}"),
    "sas": format_rows("{:%d%b%Y:%H:%M:%S},{},{}").upper(),
    "web server": format_rows("{:%d/%b/%Y:%H:%M:%S},{},{}"),
    "exif": format_rows("{:%Y:%m:%d %H:%M:%S},{},{}"),
    "excel days": format_rows(
        "{:.8f},{},{}", rows=[(45382.999 + t / 86400, u, y) for t, u, y in NUMERIC_ROWS]
    ),
    "units in cells and semicolons": format_rows("{};{} %;{} t/h", "Time;u;y").replace(".", ","),
    "compact": format_rows("{:%Y%m%d%H%M%S},{},{}"),
    "clock past midnight": format_rows("{:%H:%M:%S}\t{}\t{}", "Clock\tu (%)\ty [K]"),
    "date beside time": format_rows("{0:%d/%m/%Y},{0:%H:%M:%S},{1},{2}", "Date,Time,u,y"),
    "decimal commas": format_rows("{:%d-%m-%Y %H:%M:%S};{};{}", "Zeit;u;y").replace(".", ","),
    "decimal commas and spaces": format_rows("{}.0 {} {}", "t/s u y", NUMERIC_ROWS).replace(".", ","),
    "newest first": format_rows("{},{},{}", rows=ROWS[::-1]) + "\nEnd of report",
    "numpy": format_rows("{} {} {}", "# time u y", [(1711929540 + t, u, y) for t, u, y in NUMERIC_ROWS]),
    "commented units": format_rows("{} {} {}", "# time u y\n# s % K", NUMERIC_ROWS),
    "savetxt": format_rows("{:.18e},{:.18e},{:.18e}", "t (s),u,y", NUMERIC_ROWS),
    "exponent column": format_rows("1.5e-05,{},{},{}", "position,time (s),u,y", NUMERIC_ROWS),
    "quoted header": format_rows("{}\t{}\t{}", '"t_s u  y"', NUMERIC_ROWS),
    "group names": format_rows("{},{},{}", "clock,plant,plant\ntime_s,u,y", NUMERIC_ROWS),
    "units in cells": format_rows("{},{}%,{} °C", "t (s),u,y", NUMERIC_ROWS),
    "minutes and seconds": format_rows(
        "{},{},{}", "time (mm:ss),u,y", [(f"{t // 60:02}:{t % 60:02}", u, y) for t, u, y in NUMERIC_ROWS]
    ),
    "totals": format_rows("{},{},{}") + "\nTotal,9,6016.5",
    "long": format_rows("{0},u,{1}\n{0},y,{2}\n{0},other,7", "Time,Tag,Value"),
    "long, on change": format_rows("y,{0},{2}", "Name,Time,Reading") + format_rows("u,{},{}", "", ROWS[::2]),
    "column pairs": format_rows(
        "{},{},{},{}",
        "Time,u,Time,y",
        [(*(ROWS[2 * k][:2] if k < 3 else ("", "")), row[0], row[2]) for k, row in enumerate(ROWS)],
    ),
    "utf-16": format_rows("{},{},{}").encode("utf-16"),
    "workbook": create_workbook([["Step test"], [], ["time", "u", "y"], *ROWS], cover=["Notes"]),
    "workbook past midnight": create_workbook(
        [["time", "u", "y"], *([(86340 + t) / 86400, u, y] for t, u, y in NUMERIC_ROWS)], "h:mm:ss"
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_formats_give_same_record(name):
    record, _ = parse_record(FORMS[name])
    assert (record.t.tolist(), record.time_unit) == ([0, 30, 60, 90, 120, 150], "s")
    assert (record.u.tolist(), record.y.tolist()) == ([[0, 0, 1.5, 1.5, 3, 3]], [[row[2] for row in ROWS]])


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize(
    "text", ["t (µs),u,T (°C)\n0,1,2\n", "Zeit;Füllstand (m³/h)\n0;1,5\n", "“a” – 1/(s²+1)\n", "t,u\n1,2\n"]
)
def test_short_texts_are_decoded(text, encoding):
    assert decode_text(text.encode(encoding), "a.csv") == text


@pytest.mark.parametrize("text", ["e^(−2s)/(s²+1)", "w,|G|,∠G (°)\n1,2,3\n", "12.8e⁻s/(16.7s + 1)", "°", ""])
def test_utf_8_formulas_are_not_decoded_as_cp1252(text):
    assert decode_text(text.encode(), "a.txt") == text


@pytest.mark.parametrize(
    ("names", "encoding"), [("Время;Расход;Уровень", "cp1251"), ("時間;流量、;温度", "shift_jis")]
)
def test_other_code_pages_keep_their_numbers(names, encoding):
    content = f"{names}\n0;1;2\n1;2;4\n".encode(encoding)
    assert parse_record(content, time=1, inputs=[2], outputs=[3])[0].y.tolist() == [[2, 4]]


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ('t,u,y\n0,"1,900",300.5\n1,"2,000",301.5', [1900, 2000]),
        ('t,u,y\n0,"1,900",300\n1,"2,000.5",301', [1900, 2000.5]),
        ("t;u;y\n0;1.900;300,5\n1;2.000;301,5", [1900, 2000]),
        ("t;u;y\n0;1,900;300\n1;2,000;301", [1.9, 2]),
        ("t\tu\ty\n0\t1,900\t0,300\n1\t2,000\t0,301", [1.9, 2]),
        ("t;u;y\n0;1\u00a0900,5;3\n1;2'000;3", [1900.5, 2000]),
        ("t,u,y\n0,(1.5),3\n1,2.5-,3", [-1.5, -2.5]),
        ("t,u,y\n0,1.5D+03,3\n1,on,3", [1500, 1]),
    ],
)
def test_number_formats(rows, expected):
    record, _ = parse_record(rows)
    assert (record.u + record.u_rest).tolist() == [expected]


@pytest.mark.parametrize(
    ("text", "mark"),
    [('t,u,y\n0,"1,900",300\n1,"2,000",301', "point"), ("t;u;y\n0;1.900;3\n1;2.000;4", "comma")],
)
def test_ambiguous_grouping_requires_decimal_mark(text, mark):
    with pytest.raises(MulconError, match=r"r.csv:2: '1.900' is ambiguous: it may be 1900 or 1\.9"):
        parse_record(text)
    assert parse_record(text, decimal_mark=mark)[0].u.tolist() == [[0, 100]]


def test_ambiguous_dates_require_date_order():
    text = format_times(["03/04/2024 23:00", "03/04/2024 23:30", "04/04/2024 00:00"])
    with pytest.raises(MulconError, match=r"(?s)'03/04/2024'\?.*'dates dayfirst' or 'dates monthfirst'"):
        parse_record(text)
    assert parse_record(text, date_order="dayfirst", unit="h")[0].t[-1] == pytest.approx(1)
    assert parse_record(text, date_order="monthfirst", unit="h")[0].t[-1] == pytest.approx(1 + 30 * 24)


def test_two_clock_fields_are_hours_only_for_a_time_of_day():
    assert parse_record(format_times(["09:30", "09:31"]))[0].t[-1] == 60
    assert parse_record(format_times(["06:00", "20:00"]))[0].t[-1] == 14 * 3600
    with pytest.raises(MulconError, match="'00:01' is ambiguous"):
        parse_record(stopwatch := format_times(["00:00", "00:01"]))
    assert parse_record(stopwatch, clock_format="mm:ss")[0].t[-1] == 1
    assert parse_record(format_times(["00:00", "00:01"], "time (hh:mm)"))[0].t[-1] == 60


@pytest.mark.parametrize("shift", [60, -60])
def test_daylight_saving_jump_requires_zone(shift):
    minutes = [60 + 10 * k + (shift if k >= 6 else 0) for k in range(12)]
    local = [f"2026-03-29 {minute // 60:02}:{minute % 60:02}:00" for minute in minutes]
    with pytest.raises(MulconError, match=f"jumps from 2026-03-29 01:50:00 to {local[6]}"):
        parse_record(format_times(local))
    zoned = [f"{time}+0{2 + (shift // 60 if k >= 6 else 0)}:00" for k, time in enumerate(local)]
    assert np.diff(parse_record(format_times(zoned))[0].t).tolist() == [600] * 11
    assert np.diff(parse_record(format_times(local), dt=(600, "s"))[0].t).tolist() == [600] * 11


@pytest.mark.parametrize("times", [range(0, 6000, 100), range(0, 600, 10), np.arange(40_000, 40_001, 0.01)])
def test_plain_times_are_not_taken_for_clock_times_or_days(times):
    record, _ = parse_record(format_times(times))
    assert record.t == pytest.approx(np.array(times) - times[0]) and record.time_unit == ""


def test_misdated_row_is_left_out():
    times = [START + timedelta(seconds=k) for k in range(20)]
    times[7] = datetime(1970, 1, 1)
    record, (warning,) = parse_record(format_times(times))
    assert record.t.tolist() == [k for k in range(20) if k != 7] and "line 9" in warning


@pytest.mark.parametrize(("cell_format", "factor"), [("0%", 100), ("0.0 %;[Red]-0.0 %", 100), ('0.0"%"', 1)])
def test_percent_cells_are_read_as_shown(cell_format, factor):
    rows = [["t", "u", "y"], *([k, 0.4 + k / 8, k] for k in range(12))]
    workbook, stream = (
        openpyxl.load_workbook(io.BytesIO(create_workbook(rows, cover=["Notes"]))),
        io.BytesIO(),
    )
    for cell in workbook["data"]["B"]:
        cell.number_format = cell_format
    workbook.save(stream)
    record, _ = parse_record(stream.getvalue())
    assert record.u[0] + record.u_rest == pytest.approx(factor * (0.4 + np.arange(12) / 8))
    assert record.y.tolist() == [list(range(12))]


def test_bad_inputs_are_held_and_bad_outputs_left_out():
    record, warnings = parse_record("u,y\n1,5\n2,Bad\n#N/A,6\n,-999\n3,7", dt=(2, "min"))
    assert (record.t[-1], record.u.tolist()) == (8, [[0, 1, 1, 1, 2]])
    assert np.isnan(record.y[0]).tolist() == [False, True, False, True, False]
    assert "'#N/A' at line 4" in warnings[0]


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("Quality", "Good", "Bad"),
        ("y Status", "OK", "Comm Fail"),
        ("y.Q", 192, 24),
        ("Quality", 0, 0x80000000),
        ("Quality", 0, -0x80000000),
        ("StatusCode", "0x00000000", "0x808A0000"),
        ("y.Q", "G", "B"),
        ("Qualité", "Bon", "Mauvais"),
        ("Quality", "Hyvä", "Huono"),
        ("Validity", 1, 0),
        ("IsGood", True, False),
        ("y_invalid", False, True),
    ],
)
def test_flagged_rows_mask_outputs_but_not_an_input_step(heading, good, bad):
    rows = [(k, int(k >= 2), k, bad if k in (2, 3) else good) for k in range(6)]
    record, warnings = parse_record(format_rows("{},{},{},{}", f"t,u,y,{heading}", rows))
    assert record.u.tolist() == [[0, 0, 1, 1, 1, 1]]
    assert np.flatnonzero(np.isnan(record.y)).tolist() == [2, 3]
    assert f"flagged '{bad}' in '{heading}' at line 4" in warnings[0]


def test_flags_apply_per_signal_and_exclude_measurements():
    record, _ = parse_record(
        "t,u,Quality,y,Quality\n0,5,Good,1,Good\n1,0,Bad,2,Good\n2,6,Good,0,Bad\n3,6,Good,4,Good"
    )
    assert record.u.tolist() == [[0, 0, 1, 1]] and np.flatnonzero(np.isnan(record.y)).tolist() == [2]
    assert parse_record("t,u,y,quality\n0,0,1,96.5\n1,1,2,96.5\n2,1,3,97.1")[1] == []


def test_adjacent_flags_and_flags_in_column_pairs():
    adjacent = "t,y,u,q,Status,Quality\n0,1,0,3,Auto,Good\n1,2,1,4,Auto,Bad\n2,3,1,5,Auto,Good"
    pairs = "t,u,Quality,t,y,Quality\n0,0,Good,0,1,Good\n1,1,Good,1,2,Bad\n,,,2,3,Good"
    for text in (adjacent, pairs):
        np.testing.assert_array_equal(parse_record(text)[0].y, [[1, np.nan, 3]])


def test_several_records_share_the_first_names_and_unit():
    def read_all(*texts):
        tables = [read_table(text.encode(), Path(f"{k}.csv")) for k, text in enumerate(texts)]
        return read_records(tables, RecordOptions(inputs=[2], outputs=[3]))[0]

    second = read_all("t (min),a,b\n0,0,0\n1,1,1", FORMS["savetxt"])[1]
    assert (second.inputs, second.time_unit, second.t[-1]) == (("a",), "min", 2.5)
    with pytest.raises(MulconError, match="has a unit of time"):
        read_all(FORMS["savetxt"], format_times([0, 1, 2]))


def test_tags_with_separate_times_merge_into_one_grid():
    lines = [f"{t + 0.01},SP,{50 + (t > 0)},Good\n{t},PV,{t},{'Bad' if t == 2 else 'Good'}" for t in range(4)]
    text = "\n".join(["time,tag,value,quality", "-100,OP,7,Good", "1.5,OP,9,Good", *lines])
    record, _ = parse_record(text, inputs=["op"], outputs=["PV"], setpoints=["SP"], start=(0, ""))
    assert (record.t.tolist(), record.u.tolist()) == ([0, 1, 1.5, 2, 3], [[0, 0, 2, 2, 2]])
    assert record.r.tolist() == [[50, 51, 51, 51, 51]]
    np.testing.assert_array_equal(record.y, [[0, 1, np.nan, np.nan, 3]])
    with pytest.raises(MulconError, match="Did you mean 'PV'"):
        parse_record(text, inputs=["OP"], outputs=["PV1"])


@pytest.mark.parametrize(
    ("form", "start", "skip"),
    [
        ("savetxt", (30, ""), ((90, ""), (2, "min"))),
        ("iso", "2024-03-31 23:59:30", ("00:00:30", "2024-04-01T02:01+02:00")),
        ("american", "03/31/2024 11:59:30 PM", ("04/01/2024 00:00:30", (2, "min"))),
        ("clock past midnight", "23:59:30", ("00:00:30", "00:01")),
        ("numpy", (1711929570, ""), ("2024-04-01 00:00:30", "00:01")),
        ("long, on change", "23:59:30", ("00:00:30", "00:01")),
    ],
)
def test_ranges_use_the_time_format_of_the_file(form, start, skip):
    record, _ = parse_record(FORMS[form], start=start, skips=[skip])
    assert (record.t.tolist(), record.u.tolist()) == ([0, 30, 60, 90, 120], [[0, 1.5, 1.5, 3, 3]])
    np.testing.assert_array_equal(record.y, [[1001.25, 1002.25, np.nan, np.nan, 1005.25]])


def test_rows_are_described_by_the_files_time_and_line():
    assert parse_record(FORMS["savetxt"], start=(30, ""))[0].describe_row(1) == "time 60, line 4"
    assert parse_record(FORMS["savetxt"], unit="min")[0].describe_row(1) == "time 30, line 3"
    assert parse_record(FORMS["clock past midnight"])[0].describe_row(2) == "time 00:00:00, line 4"


def test_step_between_rows_inserts_a_row():
    record, _ = parse_record("t,y\n10,1\n11,1\n12,2", inputs=(), step_size=-2, step_time=(10.5, ""))
    assert (record.t.tolist(), record.u.tolist()) == ([0, 0.5, 1, 2], [[0, -2, -2, -2]])
    assert record.is_rest_known and np.isnan(record.y[0, 1]) and record.start_time == 10


T, U, Y = np.arange(5.0), np.array([[0, 1, 1, 1, 1], [0, 0, 0, 2, 2]]), np.arange(5.0) ** 2


@pytest.mark.parametrize(
    "content",
    [
        save_variables(savemat, {"t": T, "u": U.T, "y": Y, "gain": 3}),
        save_variables(savemat, {"test": {"Ts": 1, "u": U, "y": Y[:, None]}}, do_compression=True),
        save_variables(np.savez, time=T, u=U, y=Y, notes=np.array([{}], object)),
    ],
    ids=["mat", "struct", "npz"],
)
def test_array_files(content):
    record, _ = parse_record(content, "r.mat")
    assert (record.inputs, record.t.tolist()) == (("u1", "u2"), T.tolist())
    assert (record.u.tolist(), record.y.tolist()) == (U.tolist(), [Y.tolist()])


def test_masked_values_are_missing():
    masked = np.ma.masked_equal(Y, 4)
    for source in ({"t": T, "u": U[0], "y": masked}, np.ma.column_stack([T, U[0], masked])):
        record, _ = read_record(
            convert_data(source, "record"), RecordOptions(time=1, inputs=[2], outputs=[3])
        )
        np.testing.assert_array_equal(record.y, [[0, 1, np.nan, 9, 16]])


def create_sparse_workbook():
    workbook, stream = openpyxl.Workbook(), io.BytesIO()
    workbook.active["A1"], workbook.active["XFD1048576"] = 1, 2
    workbook.save(stream)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("t,u,y\n0,0,5,1,5\n1,0,5,2,5\n", {}, "decimal commas"),
        (format_times([k % 5 for k in range(10)]), {}, "goes back"),
        (format_times([k // 5 for k in range(10)]), {}, "same time"),
        (format_times(["24-03-17 23:59:00", "24-03-18 00:00:00"]), {}, "year may be first or last"),
        (
            format_times([130040, 130050, 130100, 130110, 130120, 130130, 130140, 130150, 130200]),
            {},
            "colons",
        ),
        ("a,u,y\n0,1,2\n1,2,3", {}, "which column"),
        (b"PK\x03\x04 and no more", {}, "cannot be read"),
        (bytes(range(8)) + bytes(100) + b"\1\2", {}, "not a text file"),
        ("t,u,y\n" + "1,2,3\n" * 200_001, {}, "more than 200,000 rows"),
        (create_sparse_workbook(), {}, "spans 1,048,576 rows"),
        (
            create_workbook([["t", "u", "y"], [0, 0, "=2*B2"], [1, 1, "=2*B3"]]),
            {},
            "'y' have no stored values",
        ),
        (FORMS["savetxt"], {"start": (500, "")}, "run from 0 to 150"),
        (FORMS["savetxt"], {"start": (60, ""), "stop": (30, "")}, "'from' is after"),
        (FORMS["savetxt"], {"start": "09:00"}, "whose times are numbers"),
        (FORMS["iso"], {"start": (30, "")}, "30 is a number"),
        (FORMS["savetxt"], {"step_size": 1}, "'step' or 'inputs'"),
        (FORMS["savetxt"], {"inputs": (), "step_size": 1, "step_time": (150, "")}, "not before the last row"),
    ],
    ids=range(17),
)
def test_refusals(content, options, message):
    with pytest.raises(MulconError, match=message):
        parse_record(content, **options)


def test_damaged_record_is_read_or_refused():
    rng, texts = np.random.default_rng(0), [text for text in FORMS.values() if isinstance(text, str)]
    pieces, outcomes = [*'\n\n,,;:/-. "#e9', "", "nan", "1e999", "9" * 400], set()
    for _ in range(150):
        characters = list(texts[rng.integers(len(texts))])
        for index in rng.integers(len(characters), size=rng.integers(1, 8)):
            characters[index] = pieces[rng.integers(len(pieces))]
        try:
            record, _ = parse_record("".join(characters), inputs=[2], outputs=[3])
            outcomes.add(bool(np.isfinite(record.u).all() and (np.diff(record.t) >= 0).all()))
        except MulconError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


@pytest.mark.parametrize("row", ["3,,-3", ",3,-3", "3,NaN,-3", "3,#N/A,#N/A", "3,3"])
def test_response_row_with_a_missing_value_is_dropped(row):
    response = read_response(f"w,re,im\n1,1,-1\n2,2,-2\n{row}\n4,4,-4\n5,5,-5\n", "g.csv", "")
    assert response.values.ravel().tolist() == [w - 1j * w for w in (1, 2, 4, 5)]
    assert response.warnings == ("rows with a missing value are not used: 1, from line 4.",)


def test_response_is_loaded_from_a_workbook(tmp_path):
    rows = [[w, (g := 2 / (1 + 1j * w)).real, g.imag] for w in np.geomspace(0.01, 100, 41).tolist()]
    (path := tmp_path / "g.xlsx").write_bytes(create_workbook([["Rig 2"], [], ["w", "re", "im"], *rows]))
    assert mulcon.load(path).response(1).G.item() == pytest.approx(1 - 1j)
    path.write_bytes(create_workbook([["Rig 2"], [], ["w", "re", "im"], *rows, [200, "low", 0]]))
    assert "g.xlsx:45: 'low'" in run_for_error(f"load '{path}'")


def test_bare_touchstone_option_line_has_the_defaults():
    text = "#\n" + "".join(f"{k} .1 0 .5 -90 .2 10 .3 0\n" for k in range(1, 6))
    response = read_response(text, "g.s2p", "")
    assert is_response(text) and response.w == pytest.approx(2e9 * np.pi * np.arange(1, 6))
    assert response.values.ravel() == pytest.approx([-0.5j] * 5)


@pytest.mark.parametrize(
    "content",
    [
        "t,top,feed\n-,-,$\n0,0,0\n10,1,0\n40,1,0\n",
        "Zeit (s),top\n0,0\n600,1\n2400,1\n",
        "time,top\n23:55,0\n00:05,1\n00:35,1\n",
        "time (mm:ss),top\n00:00,0\n10:00,1\n40:00,1\n",
        "Date;Time;top\n31.03.2025;08:00:00;0\n31.03.2025;08:10:00;1\n31.03.2025;08:40:00;1\n",
        create_workbook([["time (s)", "top"], [0, 0], [600, 1], [2400, 1]]),
    ],
    ids=range(6),
)
def test_schedule_forms(tmp_path, content):
    (path := tmp_path / "run.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    expected = mulcon.load("wood-berry").k2(0.3, -0.05).simulate([0, 10, 40], {"top": [0, 1, 1]})
    assert run_for_data(f"load wood-berry; k2 0.3 -0.05; simulate '{path}'")["iae"] == pytest.approx(
        expected.iae
    )


@pytest.mark.parametrize(("heading", "is_assumed"), [("top valve", True), ("Top (mol %)", False)])
def test_schedule_heading_with_more_words_is_reported(tmp_path, heading, is_assumed):
    (path := tmp_path / "run.csv").write_text(f"t,{heading}\n0,0\n10,1\n40,1\n")
    warnings = mulcon.Session().run(f"load wood-berry; k2 0.3 -0.05; simulate '{path}'").warnings
    assert any("taken to be the set point of top" in warning for warning in warnings) == is_assumed


def test_lag_under_the_heading_phase_is_refused():
    w = np.geomspace(0.01, 10, 200)
    rows = list(zip(w, 1 / np.hypot(1, w), np.degrees(np.arctan(w) + w)))
    with pytest.raises(MulconError, match="leads by up to 657°"):
        read_response(format_rows("{},{},{}", "w,mag,Phase", rows), "g.csv", "")
    response = read_response(format_rows("{},{},{}", "w,mag,Phase lag", rows), "g.csv", "")
    assert response.values.ravel() == pytest.approx(np.exp(-1j * w) / (1j * w + 1))


def test_ambiguous_grouping_in_a_schedule_is_refused(tmp_path):
    (path := tmp_path / "run.csv").write_text('t,top\n0,0\n"1,200",1\n"2,400",1\n')
    assert "may be 1200 or 1.2" in run_for_error(f"load wood-berry; simulate '{path}'")


def test_durations_and_dates_are_converted_to_the_plants_unit():
    design, seconds = mulcon.load("wood-berry").k2(0.3, -0.05), np.array([0, 60, 600], "timedelta64[s]")
    for times in (
        seconds,
        seconds.astype("m8[ns]"),
        seconds.tolist(),
        np.datetime64("2025-03-17T09:00") + seconds,
    ):
        assert design.simulate(times, {"top": [0, 1, 1]}).t[-1] == pytest.approx(10)
    with pytest.raises(MulconError, match="no time unit"):
        mulcon.plant("1/(s+1)").simulate(seconds, [0, 1, 1])
    with pytest.raises(MulconError, match="finite"):
        design.simulate([0, 1, 2], {"top": np.ma.masked_equal([0, 9, 1], 9)})
