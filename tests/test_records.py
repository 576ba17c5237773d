"""Data files as people save them: each gives the clean table, or a message with the cause."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import jaxuise as ju
from jaxuise.io import record as reader

CLEAN = "time,far,speed\n0.0,998.5,7.993\n0.5,1002.25,\n1.0,1006.0,-0.125\n1.5,1010.5,9.815\n"
Y = np.array([[998.5, 7.993], [1002.25, np.nan], [1006, -0.125], [1010.5, 9.815]])
TIME = np.arange(4) / 2
FRAME = pd.DataFrame({"time": TIME, "far": Y[:, 0], "speed": Y[:, 1]})
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SPACED = CLEAN.replace(",\n", ",NaN\n").replace(",", "   ")
MODEL = """
A = [[0, 1], [0, 0]]
G = [[0], [1]]
C = [[1, 0], [0, 1]]
Q = 1
R = 1
outputs = ["far", "speed"]
"""


@pytest.fixture
def read(tmp_path):
    def read(content, model="dt = 0.5", name="data.csv", **options):
        (tmp_path / "model.toml").write_text(MODEL + model)
        if content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return ju.read_record(tmp_path / name, ju.load_model(tmp_path / "model.toml"), **options)

    return read


def timed(times, name="time"):
    return f"{name};far;speed\n" + "".join(f"{t};{k};{2 * k}\n" for k, t in enumerate(times))


def assert_clean(record):
    assert_array_equal(record.y, Y)
    assert_array_equal(record.y.index, TIME)
    assert list(record.y) == ["far", "speed"] and record.u is None and record.recorded.all()


SAVED = {
    "commas": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": " " + SPACED.replace("\n", " \n  "),
    "numpy header": "# " + SPACED,
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "thousands": re.sub(r"1(0\d\d\.\d+)", r'"1,\1"', CLEAN),
    "thousands with points": GERMAN.replace(";10", ";1.0"),
    "thousands with spaces": GERMAN.replace(";10", ";1\xa00"),
    "typeset minus": CLEAN.replace("-", "−"),
    "fortran": CLEAN.replace("998.5", "9.985D+02"),
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    "code page": ("Prüfstand 20 °C\n" + CLEAN).encode("cp1252"),
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n")},
    "no last line end": CLEAN.rstrip(),
    "titles": 'sep=,\nRun 7, "far" lane\nChannels,far,speed\nRate,2 Hz\n\n' + CLEAN,
    "units": CLEAN.replace("speed\n", "speed\ns,m,1/s\n"),
    "dashes for units": CLEAN.replace("speed\n", "speed\n-,-,-\n"),
    "units in names": CLEAN.replace("time,far,speed", "Time (s),far [m],speed (m/s)"),
    "empty rows": CLEAN.replace("\n1.0", "\n,,\n\n1.0") + ",,\n",
    "comments": CLEAN.replace("\n1.0", "\n# a bump\n1.0"),
    "case and spaces": CLEAN.replace("time,far,speed", " TIME , Far,SPEED "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "unused columns": FRAME.assign(note='a, "b"\nc', T=20).iloc[:, ::-1].to_csv(),
    **{
        f"missing as {word}": CLEAN.replace(",\n", f",{word}\n")
        for word in ("NaN", "NA", "n/a", "#N/A", "#DIV/0!", "null", "None", "-", "?", " ")
    },
}


@pytest.mark.parametrize("form", SAVED)
def test_text_gives_the_clean_table(read, form):
    assert_clean(read(SAVED[form]))


@pytest.mark.parametrize("name, page", [("Höhe", "cp1252"), ("путь", "cp1251"), ("距離", "cp932")])
def test_names_in_a_code_page(read, name, page):
    assert_clean(read(CLEAN.replace("far", name).encode(page), outputs=[name, "speed"]))


def test_workbooks(read, tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"notes": ["wet"]}).to_excel(book, sheet_name="notes")
        FRAME.to_excel(book, sheet_name="run", startrow=2, startcol=1, index=False)
    assert_clean(read(None, name="a.xlsx"))
    with pd.ExcelWriter(tmp_path / "a.xlsx", mode="a") as book:
        FRAME.assign(far=[1, 2, "x", 4]).to_excel(book, sheet_name="bad")
    assert_clean(read(None, name="a.xlsx", sheet="run"))
    with pytest.raises(ju.DataError, match="'run', 'bad'.*--sheet"):
        read(None, name="a.xlsx")
    with pytest.raises(ju.DataError, match="row 4, column 'far' holds 'x'"):
        read(None, name="a.xlsx", sheet="bad")


@pytest.mark.parametrize("form", ["npz", "mat"])
@pytest.mark.parametrize("layout", ["vectors", "matrix", "rows", "struct"])
def test_arrays(read, tmp_path, form, layout):
    vectors = {name: FRAME[name].to_numpy() for name in FRAME}
    variables = {
        "vectors": vectors | {"gain": 3},
        "matrix": {"t": TIME, "y": Y},
        "rows": {"t": TIME, "y": Y.T},
        "struct": {"log": vectors if form == "mat" else FRAME.to_records(index=False)},
    }[layout]
    path = tmp_path / f"a.{form}"
    savemat(path, variables) if form == "mat" else np.savez(path, **variables)
    assert_clean(read(None, name=path.name))


@pytest.mark.parametrize(
    "variables, message",
    [
        ({"far": TIME, "speed": TIME[1:]}, "far has 4, speed has 3"),
        ({"far": TIME, "speed": Y}, r"speed has shape \(4, 2\)"),
        ({"far": TIME, "speed": 1j * TIME}, "real numbers"),
        ({"far": TIME, "speed": TIME.astype(object)}, "pickled"),
        ({"y": np.ones((4, 3))}, "2 columns"),
    ],
)
def test_bad_arrays_are_named(read, tmp_path, variables, message):
    np.savez(tmp_path / "a.npz", **variables)
    with pytest.raises(ju.DataError, match=message):
        read(None, name="a.npz")


@pytest.mark.parametrize(
    "content, message",
    [
        (CLEAN.replace("speed", "sped"), "no column 'speed'. Did you mean 'sped'"),
        (CLEAN.replace("far,speed", "a,b"), "Choose from: time, a, b"),
        (CLEAN.replace("time", "far"), "twice, to columns 1 .* and 2"),
        (CLEAN.partition("\n")[2], "No header.*--no-header"),
        ("time,far,speed\n", "no rows"),
        ("", "empty"),
        (b"\xd0\xcf\x11\xe0", "not a text file"),
        (CLEAN.replace(".", ","), "Row 2 has 6 cells.*decimal commas"),
        (CLEAN.replace(",-0.125", ""), "Row 4 has 2 cells"),
        (CLEAN.replace("\n1.0", "\nTotal,3,4\n1.0"), "Row 4 .* is not a sample"),
        (CLEAN + CLEAN, "row 7.*backward from the time in row 5"),
        (CLEAN.replace("1006.0", "1oo6"), "row 4, column 'far' holds '1oo6'"),
        (CLEAN.replace("1006.0", "1_006"), "row 4, column 'far' holds '1_006'"),
        (CLEAN.replace("1006.0", "inf"), "row 4, column 'far'.*not finite"),
        (CLEAN.replace("9.815", '"9,815"'), "row 5, column 'speed'.*points and commas"),
        (CLEAN.replace("7.993", '"7.993'), "Row 2 has a quote that is not closed"),
        ("far;speed\n1.234;1\n5.678;2\n", "row 2, column 'far'.*decimals or thousands"),
        ('far,speed\n0.5,"1,234"\n', "row 2, column 'speed'.*decimals or thousands"),
        ("far,speed,time_s,timestamp\n1,2,3,4\n", "could each be the time"),
        ("time,far,speed\n0,,\n0.5,,\n", "hold no numbers"),
        (timed([0, 0.5, 0.5, 1]), "row 4.*duplicate of the time in row 3"),
        (timed([0, 1, 0.5, 1.5]), "row 4.*backward from the time in row 3"),
        (timed(["n/a", "2024-02-01"]), "row 2.*not a time"),
        (timed(["10:00:00", "9:00:00"]), "row 3.*backward"),
        (CLEAN.replace("1006.0", "10\0\0"), "row 4 holds a zero byte"),
        (timed([0, "", 1]), "row 3.*not a time"),
        (timed([0, 0.1, 0.2]), "0.1 s a row, but the model's dt is 0.5"),
        (timed([0, 1, 2, 3]), "1 s a row, but the model's dt is 0.5"),
        (timed(0.52 * np.arange(50)), "0.52 s a row, but the model's dt is 0.5"),
        (timed([0, 0.5, 1.25, 1.75]), "0.75 s from row 3 to row 4"),
        (timed([0, 0.5, 1, 10**9]), "from row 4 to row 5.*too long a gap"),
        (timed(["01/02/2024 10:00:00", "01/02/2024 10:00:01"]), "row 2.*day or the month"),
        (timed(["2024-02-01", "2024-02-31"]), "row 3.*not a time"),
    ],
    ids=lambda value: "" if "\n" in str(value) else None,
)
def test_what_is_wrong_or_ambiguous_is_named(read, content, message):
    with pytest.raises(ju.DataError, match=f"data.csv: .*{message}"):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    assert read("far;speed\n1.234;1\n", decimal=",").y.iloc[0, 0] == 1234
    assert read("far;speed\n1.234;1\n", decimal=".").y.iloc[0, 0] == 1.234
    assert_clean(read(CLEAN.replace("time,far,speed", "k,a,b"), outputs=["a", "b"], time="k"))
    assert list(read(timed([5, 5, 5]), time=False).y.index) == [0, 1, 2]
    assert len(read(timed([0, 500, 1000]), time_unit="ms").y) == 3
    dates = timed(["01/02/2024 10:00:00", "01/02/2024 10:00:01"])
    assert read(dates, "dt = 1", date_format="%m/%d/%Y %H:%M:%S").y.index[0].month == 1
    assert_clean(read(CLEAN.replace(",\n", ",ERR\n"), missing="err"))
    assert_clean(read(CLEAN.replace(",\n", ",-9999.0\n"), missing=-9999))
    with pytest.warns(ju.EstimationWarning, match="row 3, column 'speed' holds '-9999'"):
        read(CLEAN.replace(",\n", ",-9999\n"))


def test_without_time_an_empty_row_is_a_missing_sample(read):
    with pytest.warns(ju.EstimationWarning, match="Row 3 is empty"):
        record = read("far,speed\n1,2\n,\n\n3,4\n,\n")
    assert_array_equal(record.y, [[1, 2], [np.nan, np.nan], [3, 4]])
    with pytest.warns(ju.EstimationWarning, match="Row 2 was read as a missing sample"):
        assert len(read("far,speed\n-,-\n1,2\n").y) == 2


def test_a_single_column_keeps_its_decimal_commas(tmp_path):
    (tmp_path / "a.csv").write_text("y1 log\ny1\n1,5\n2,25\n")
    record = ju.read_record(tmp_path / "a.csv", ju.System(A=1, C=1, Q=1, R=1))
    assert_array_equal(record.y, [[1.5], [2.25]])


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%S.%f",
        "%Y-%m-%d %H:%M:%S,%f",
        "%d.%m.%Y %H:%M:%S.%f",
        "%d/%m/%Y %H:%M:%S.%f",
        "%m/%d/%y %I:%M:%S.%f %p",
        "%d-%b-%Y %H:%M:%S.%f",
        "%d.%m.%Y;%H:%M:%S.%f",
    ],
)
def test_dates_cross_midnight_and_a_dropped_row(read, pattern):
    times = pd.date_range("2024-03-14 23:59:59", periods=5, freq="500ms")
    name = "Date;Time" if ";" in pattern else "Timestamp"
    record = read(timed(times.delete(3).strftime(pattern), name))
    assert list(record.y.index) == list(times)
    assert_array_equal(record.y["far"], [0, 1, 2, np.nan, 3])


@pytest.mark.parametrize(
    "name, times",
    [
        ("time_ms", [0, 500, 1500]),
        ("Time (µs)", [0, 500_000, 1_500_000]),
        ("timestamp_ns", [1_700_000_000_000_000_001 + k * 500_000_000 for k in (0, 1, 3)]),
        ("t", [1.7e9, 1.7e9 + 0.5, 1.7e9 + 1.5]),
        ("Time", ["23:59:59.5", "00:00:00", "00:00:01"]),
        ("Time", ["9:59:59.5", "10:00:00", "10:00:01"]),
        ("time", ["2024-03-31T01:59:59.5+01:00", "2024-03-31T03:00+02:00", "2024-03-31T01:00:01Z"]),
        ("", ["2024-03-31 01:00:00", "2024-03-31 01:00:00.5", "2024-03-31 01:00:01.5"]),
    ],
)
def test_other_kinds_of_time(read, name, times):
    record = read(timed(times, name))
    assert list(record.recorded) == [True, True, False, True]
    if not isinstance(times[0], str):
        assert list(record.y.index[record.recorded]) == times


@pytest.mark.parametrize("model", ["dt = 0.5", "", "continuous = true"])
def test_jitter_passes_and_dropped_rows_become_gaps(read, model):
    record = read(timed([0, 0.505, 0.995, 2.5, 3]), model)
    assert_allclose(record.y.index, [0, 0.505, 0.995, 1.4967, 1.9983, 2.5, 3], atol=1e-4)
    assert_array_equal(record.y["far"], [0, 1, 2, np.nan, np.nan, 3, 4])
    assert record.system.steps is None
    assert repr(record) == "Record(7 steps by 'time', 2 dropped rows)"


def test_a_continuous_model_follows_the_record(read):
    continuous = "continuous = true\ndt = 0.5"
    system = read(timed([0, 0.5, 0.8, 1.7]), continuous).system
    assert_allclose(system.A[:3, 0, 1], [0.5, 0.3, 0.9])
    assert_allclose(system.G[:3, 0, 0], np.square([0.5, 0.3, 0.9]) / 2)
    with pytest.warns(ju.EstimationWarning, match="discretised at the record's step"):
        assert read(timed([0, 0.1, 0.2]), continuous).system.dt == 0.1
    with pytest.raises(ju.DataError, match="--time-unit"):
        read(timed([0, 500, 1000]), continuous)
    with pytest.raises(ju.DataError, match="continuous and has no dt"):
        read("far,speed\n1,2\n", "continuous = true")


def test_a_model_with_its_own_steps_is_held_to_them(read):
    assert read(timed([0, 1, 4]), "dt = [1, 3, 1]").recorded.all()
    with pytest.raises(ju.DataError, match=r"row 3 to row 4.*dt\[1\] is 3"):
        read(timed([0, 1, 2]), "dt = [1, 3, 1]")


def test_known_inputs_and_offsets(read):
    model = 'dt = 1\nB = [[0], [1]]\n[offsets]\nfar = "first"\nu1 = 10'
    content = "t,far,speed,u1\n0,,1,11\n1,5,1,12\n3,7,1,13\n"
    with pytest.warns(ju.EstimationWarning, match="after row 3.*keep their last values"):
        record = read(content, model)
    assert_array_equal(record.y["far"], [np.nan, 0, np.nan, 2])
    assert_array_equal(record.u["u1"], [1, 2, 2, 3])
    with pytest.raises(ju.DataError, match="row 3, column 'u1'.*cannot be missing"):
        read(content.replace("12", ""), model)


def test_a_file_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(reader, "MAX_BYTES", 2**20)
    with pytest.raises(ju.DataError, match="the limit is 1 MiB"):
        read(CLEAN + "\n" * 2**21)


@pytest.mark.parametrize("name", ["tclab_step_test.csv", "tclab_sine_test_5min_period.csv"])
def test_the_heater_files(data, name):
    system = ju.System(A=1, C=1, Q=1, R=1, dt=1, outputs=["T1"])
    record, table = (
        ju.read_record(data / "heater" / name, system),
        pd.read_csv(data / "heater" / name),
    )
    assert_array_equal(record.y["T1"], table["T1"])
    assert_array_equal(record.y.index, table["Time"])
