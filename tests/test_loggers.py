"""What instruments and loggers write is read right, or refused with an option that reads it."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxuise as ju
from tests.reading import advice, options_of, read, seconds, warned

RECORDS = Path(__file__).parent / "records"
A = [4.12, 4.31, 4.27, 4.58, 4.66, 4.49]
B = [0.52, 0.61, 0.47, 0.39, 0.44, 0.58]
COUNTS = [512, 519, 533, 548, 541, 527]
BARO = [998.214, 998.231, 998.227, 998.246, 998.252, 998.249, 998.263]
K, NAN = np.arange(6), np.nan

# The file, the model's dt, the options, its signals, their times, and any warning.
FILES = [
    ("pandas-index.csv", 1, "", {"counts": COUNTS}, K, ""),
    ("unix-milliseconds.csv", None, "--time-unit ms", {"tilt": A}, 0.2 * K, ""),
    ("labview.lvm", None, "", {"lift": A, "drag": B}, K / 4, ""),
    ("labview.lvm", None, "--outputs 2", {"a": A}, K / 4, ""),
    ("labview-dropped.lvm", 0.5, "", {"lift": A, "drag": B}, [0, 0.5, 1, 2.5, 3, 3.5], ""),
    ("keysight.csv", None, "--outputs 1,2", {"shunt": A, "probe": B}, 0.002 * K, ""),
    ("msecs.csv", None, "", {"flow": A}, 0.02 * K, ""),
    ("packed-dates.csv", 1, "", {"head": A}, K, ""),
    ("minutes-seconds.csv", None, "", {"oven": A}, K, ""),
    ("date-and-time.csv", 3600, "", {"well": A}, 3600 * (K + 24 * (K > 2)), ""),
    ("ros-stamp.csv", 1.5, "", {"gap": A}, 1.5 * K, ""),
    ("cut-off.csv", 1, "", {"baro": BARO}, range(7), "Row 9 .* cut off. It was left out"),
    ("campbell.dat", 60, "--missing=-7999", {"AirT": [*A[:3], NAN, *A[4:]]}, 60 * K, ""),
    ("campbell.dat", 60, "--outputs 3", {"a": [*A[:3], -7999, *A[4:]]}, 60 * K, "holds '-7999'"),
    (
        "pascals.csv",
        1,
        "",
        {"pressure": [100812, 100815, -9999, 100821, 100818, 100824]},
        K,
        "-9999",
    ),
    ("summary-rows.csv", 1, "", {"torque": A}, K, "Row 8 .*Mean.* left out as a summary"),
    ("overloads-first.csv", 1, "--missing OVER", {"volts": [NAN, NAN, *A]}, range(8), ""),
    (
        "no-header.txt",
        None,
        "--outputs 2 --time 1 --time-unit ms",
        {"a": [31, 28, 35, 30, 27, 33, 29, 32]},
        np.arange(8) / 2,
        "",
    ),
    (
        "no-header.txt",
        1,
        "--outputs 2",
        {"a": [31, 28, 35, 30, 27, 33, 29, 32]},
        range(8),
        "'1' rises",
    ),
    ("no-header-flags.txt", 1, "--outputs 1", {"light": COUNTS}, K, ""),
    ("rigol.csv", None, "", {"CH1": A, "CH2": B}, K / 1000, ""),
    ("rigol.csv", None, "--outputs 3", {"a": B}, K / 1000, ""),
    ("catman.txt", None, "", {"Jack CH=2": A, "Sag CH=3": B}, 0.2 * K, ""),
    ("catman.txt", None, "--outputs 3", {"a": B}, 0.2 * K, ""),
    ("tektronix.csv", None, "--outputs 5 --time 4", {"CH1": A + B}, np.arange(12) / 500, ""),
    ("pandas-timedelta.csv", 0.5, "", {"sway": A}, [0, 0.5, 1, 2, 2.5, 3], ""),
    ("matlab-timetable.csv", 0.5, "", {"sway": B}, [0, 0.5, 1, 2, 2.5, 3], ""),
    ("header-again.csv", 1, "", {"tank": A}, K, ""),
    ("booleans.csv", 1, "", {"room": A, "heater": [0, 0, 1, 1, 0, 1]}, K, ""),
    ("simulink-simout.mat", None, "", {"angle": A}, K / 10, ""),
    ("simulink-scope.mat", None, "", {"angle": A, "rate": B}, K / 10, ""),
    ("peer.AT2", None, "--wrapped", {"a": np.divide(A + B, 100)}, np.arange(12) / 100, ""),
    ("force.uff", None, "", {"Force": np.divide(A + B, 100)}, np.arange(12) / 100, ""),
]


@pytest.mark.parametrize(
    "name, dt, line, signals, times, warning", FILES, ids=[f[0] for f in FILES]
)
def test_the_file_gives_its_readings(tmp_path, name, dt, line, signals, times, warning):
    record, said = warned(tmp_path, RECORDS / name, ",".join(signals), dt, **options_of(line))
    assert_allclose(record.y[record.recorded].T, list(signals.values()), rtol=1e-12)
    assert_allclose(seconds(record), times, rtol=1e-8)
    assert re.search(warning, said) if warning else not said


@pytest.mark.parametrize(
    "name, signal, dt, message",
    [
        ("unix-milliseconds.csv", "tilt", None, "too large for seconds.*--time-unit ms"),
        ("keysight.csv", "1", 0.01, "advances by 0.002 s"),
        ("rigol.csv", "CH1", 0.01, "states 'Increment 1.000000e-03'.*dt is 0.01"),
        ("overloads-first.csv", "volts", 1, "row 2.*--missing OVER"),
        ("tektronix.csv", "CH1", 0.002, "No header with CH1.*--no-header"),
        ("peer.AT2", "acceleration", 0.01, "--wrapped"),
        ("peer.AT2", "1", 0.01, "not one sample.*--wrapped"),
    ],
)
def test_the_file_is_refused_with_its_cause(tmp_path, name, signal, dt, message):
    with pytest.raises(ju.DataError, match=message):
        warned(tmp_path, RECORDS / name, signal, dt, continuous=dt is None)


def timed(header, *times, separator=";"):
    rows = [f"{time}{separator}{k}.5" for k, time in enumerate(times, 1)]
    return "\n".join([f"{header}{separator}a", *rows, ""])


@pytest.mark.parametrize(
    "content, step",
    [
        (timed("Time (millisec.)", 0, 2, 4), 0.002),
        (timed("Zeit in Minuten", 0, 2, 4), 120),
        (timed("uptime_ms", 0, 2, 4), 0.002),
        (timed("hours since start", 0, 2, 4), 7200),
        (timed("x [us]", 0, 2, 4), 2e-6),
        (timed("TIMESTAMP_START", 202404152330, 202404160000, 202404160030), 1800),
        (timed("time", 20240415101559500, 20240415101600000, 20240415101600500), 0.5),
        (timed("Time (hhmmss)", 95959, 100000, 100001), 1),
        ("time;a\nmin:sec;V\n59:59;1.5\n60:00;2.5\n60:01;3.5\n", 1),
        (timed("Time (h:min)", "00:58", "00:59", "01:00"), 60),
        (timed("time", "59:59.0", "59:59.5", "00:00.0"), 0.5),
        (timed("time", "10:00:00:000", "10:00:00:500", "10:00:01:000"), 0.5),
        (timed("time", "0 ms", "500 ms", "1 s"), 0.5),
        (timed("time", "PT0S", "PT0.5S", "PT1S"), 0.5),
        (timed("time", "23:59:59", "1 day, 0:00:00", "1 day, 0:00:01"), 1),
        (timed("time", "0.23:59:59", "1.00:00:00", "1.00:00:01"), 1),
        (timed("", "-1 days +23:59:59.5", "0 days 00:00:00", "0 days 00:00:00.5"), 0.5),
        (timed("Day;Time", "1;10:00:00", "2;11:00:00", "3;12:00:00"), 90000),
        (
            timed(
                "Date (mm/dd/yyyy);Time", "01/02/2024;10:00", "01/03/2024;11:00", "01/04/2024;12:00"
            ),
            90000,
        ),
        (timed("date;hour", "2024-04-15;22", "2024-04-15;23", "2024-04-16;0"), 3600),
        (timed("hour;min;sec", "1;59;58", "1;59;59", "2;0;0"), 1),
        (
            timed(
                "#YY MM DD hh mm",
                "2024 04 15 23 40",
                "2024 04 15 23 50",
                "2024 04 16 00 00",
                separator=" ",
            ),
            600,
        ),
        (timed("tv_sec;tv_usec", "300;0", "301;500000", "303;0"), 1.5),
        (
            timed("stamp.secs;stamp.nsecs", "1712000000;0", "1712000000;500000000", "1712000001;0"),
            0.5,
        ),
        (
            timed(
                "Date;Time;ms",
                "15.04.2024;10:00:00;0",
                "15.04.2024;10:00:00;500",
                "15.04.2024;10:00:01;0",
            ),
            0.5,
        ),
        ("Sample rate: 100 Hz\na\n1.5\n2.5\n3.5\n", 0.01),
        ("# fs=100\na\n1.5\n2.5\n3.5\n", 0.01),
        ("Heart rate 72, recorded at 2 kHz\na\n1.5\n2.5\n3.5\n", 0.0005),
        ("Sampling interval (ms);20\na;b\n1,5;0\n2,5;0\n3,5;0\n", 0.02),
        ("Delta_X\t0.25\nX_Value\ta\tComment\n\t1.5\n\t2.5\tbump\n\t3.5\n", 0.25),
        ("Time (ms)  a [m]\n0 1.5\n2 2.5\n4 3.5\n", 0.002),
        ("time,a\ns,V\n0,1.5\n1,2.5\ntime,a\ns,V\n2,3.5\nEnd of log\n", 1),
        ("Name,a\nGain,2\ntime,a\n0,1.5\n1,2.5\n2,3.5\n", 1),
        ("time,sensor,value\n0,b,7\n0,a,1.5\n1,b,7\n1,a,2.5\n2,a,3.5\n", 1),
    ],
    ids=lambda value: value.partition("\n")[0] if isinstance(value, str) else "",
)
def test_the_step_comes_from_the_file(tmp_path, content, step):
    record = read(tmp_path, content)
    assert_array_equal(record.y["a"], [1.5, 2.5, 3.5])
    assert record.system.dt == pytest.approx(step, rel=1e-8)


@pytest.mark.parametrize(
    "content, dt, remedy, step",
    [
        (timed("time", *(1712000000100000 + 200000 * np.arange(3))), None, "--time-unit us", 0.2),
        (timed("time", *(45397.5 + np.arange(3) / 1440)), None, "--time-unit d", 60),
        ("Sample rate: 500 Hz\n" + timed("time", 0, 2, 4), None, "--time-unit ms", 0.002),
        (timed("time", 101559, 101600, 101601), 1, "--date-format %H%M%S", 1),
        (timed("date", 20240427, 20240428, 20240429), None, "--date-format %Y%m%d", 86400),
        (
            timed("time", "01/02/2024 10:00", "01/02/2024 10:01", "01/02/2024 10:02"),
            60,
            "--date-format '%d/%m/%Y %H:%M'",
            60,
        ),
        (timed("time", 5, 5, 5), 1, "--no-time", 1),
        ("time,a\n2,3.5\n1,2.5\n0,1.5\n", None, "--sort", 1),
        ("time,a\n0,1.5\n1,2.5\n2,3.5\n0,9\n1,9\n", None, "--skip-rows 5-", 1),
        ("time,a\n0,1.5\nWiFi ok\n1,2.5\n1,5,6\n2,3.5\n", None, "--skip-rows 3,5", 1),
        ("time,a\n0,1.5\n1,2.5\n2,3.5\nStatistics\nn,mean\n3,2.5\n", None, "--skip-rows 5-", 1),
        ("time,a\n0,1.5\n\0\0\0\n1,2.5\n2,3.5\n", None, "--skip-rows 3", 1),
        ('time,a\n0,1.5\n1,"2\n1,2.5\n2,3.5\n', None, "--skip-rows 3", 1),
        ("time,a,b\n0,1.5,7\n1,2.5\n2,3.5,7\n", None, "--ragged", 1),
        ("time,a,b\n0,9,1\ntime,b,a\n2,1,1.5\n3,1,2.5\n4,1,3.5\n", None, "--header 3", 1),
        ("1.5\n2.5\n3.5\n", 1, "--no-header", 1),
        ("DT= 20 ms\n 1.5E+00+2.5E+00\n 3.5E+00\n", None, "--wrapped", 0.02),
        ("Rate: 1 kHz\na\n1.5\n2.5\n3.5\n", 1, "--no-time", 1),
    ],
    ids=lambda value: value if str(value).startswith("--") else "",
)
def test_the_remedy_in_a_refusal_works(tmp_path, content, dt, remedy, step):
    with pytest.raises(ju.DataError) as refusal:
        read(tmp_path, content, dt=dt)
    assert remedy in advice(refusal) and "delet" not in advice(refusal).lower()
    record = read(tmp_path, content, dt=dt, **options_of(remedy))
    assert_array_equal(record.y["a"], [1.5, 2.5, 3.5])
    assert record.system.dt == pytest.approx(step, rel=1e-7)


@pytest.mark.parametrize(
    "content, line, message",
    [
        (timed("time", 1000, 11000, 21000), "", "10000 s apart.*--time-unit"),
        (timed("Time (1/100 s)", 0, 2, 4), "", "'1/100 s' is not a known unit"),
        (timed("time_ticks", 0, 2, 4), "", "'ticks' is not a known unit"),
        (
            timed("date;time", "20240415;101559", "20240416;101600"),
            "--date-format %H%M%S",
            "has no day",
        ),
        (
            '"a"\n"1",512\n"2",519\n"3",533\n"4",544\n',
            "",
            "one number, or a row's count and a number",
        ),
        ("1,2\n5,1\n7,1\n", "--outputs 1", "could be a sample, or a header"),
        ("3,5\n2,25\n7,4\n", "--outputs 1", "two numbers, or one"),
        ("Time, s,a,b\n0,4,7\n1,5,8\n", "", "rows have 3 cells"),
        ("1,5 2,5\n3,5\n", "--wrapped", "could mark decimals"),
        ("time,a\n0,1\n1,1\n2,1\ntime,a,b\n3,1,7\n4,1,7\n", "", "Row 6 has 3 cells"),
        ("a\nOVER\n4\n5\n", "", "--missing OVER"),
        ("time,a\n0,1\n", "--outputs 3", "position from 1 to 2"),
        ("time,a\n0,1\n", "--header 7", "no row 7"),
        ("time,a\n0,1\n", "--skip-rows 0", "numbers from 1"),
        ("time,a\n0,1\n", "--separator ab", "one sign"),
    ],
    ids=lambda value: "" if "\n" in value else None,
)
def test_what_could_be_read_in_two_ways_is_refused(tmp_path, content, line, message):
    with pytest.raises(ju.DataError, match=message):
        read(tmp_path, content, **options_of(line))


@pytest.mark.parametrize(
    "content, dt, readings, warning",
    [
        (timed("time", 1003, 1105, 1207), None, [1.5, 2.5, 3.5], "102 s apart, which was assumed"),
        (timed("time", "00:58", "00:59"), None, [1.5, 2.5], "read as hours and minutes"),
        (timed("clock", 0, 2, 6), 1, [1.5, 2.5, 3.5], "no time column.*--time clock"),
        (timed("time;ms", "0;900", "1;100", "2;800"), 1, [1.5, 2.5, 3.5], "--time time,ms"),
        (timed("Date;Time", "2024-04-15;0", "2024-04-16;1"), 1, [1.5, 2.5], "--time Date,Time"),
        ("Interval: 7\na\n1\n2\n", 1, [1, 2], "no sure step"),
        ("a\n1.25e-03\n1.26e-03\n1.25e-0", 1, [1.25e-3, 1.26e-3], "cut off. It was left out"),
        ("a\n512\n519\n5\0\0", 1, [512, 519], "cut off. It was left out"),
        ("a\n998.214\n998.231\n998.2", 1, [998.214, 998.231, 998.2], "cut off. It was kept"),
        ("time,a,b\n0,1,7\n1,2,7\n2,3", 1, [1, 2], "last row, 4, is cut off"),
        ("n,a\n1,4\n2,5\n3,6\n,5\n", 1, [4, 5, 6], "Row 5 .* summary"),
        ("a,note\n4,\n6,\n5,mean\n", 1, [4, 6, 5], "marked 'mean'"),
        ("time,a\nRange,10\n0,4\n1,5\n", 1, [4, 5], "Row 2 .* left out as units or settings"),
        ("a\nSAT\n4\n5\n", 1, [4, 5], "Row 2 .* left out as units or settings"),
        ('a\n""\n4\n5\n', 1, [4, 5], "Row 2 is empty, and was not read"),
        ("a\n4\na\n5\n", 1, [4, 5], "header is repeated in row 3"),
        ("time,a,status\n0,4\n1,5\n", 1, [4, 5], "taken to lack 'status'"),
        *[
            (f"a\n20\n21\n{n}\n20\n", 1, [20, 21, n, 20], "far from the rest")
            for n in (-6999, -99.9, 65535, 1e30)
        ],
    ],
    ids=lambda value: "" if "\n" in str(value) else None,
)
def test_a_guess_is_stated(tmp_path, content, dt, readings, warning):
    record, said = warned(tmp_path, content, dt=dt)
    assert_array_equal(record.y["a"], readings)
    assert re.search(warning, said)


@pytest.mark.parametrize(
    "content, line, readings",
    [
        ("\ta\n0\t512\n1\t519\n", "", [512, 519]),
        (",0\n0,512\n1,519\n", "--outputs 0", [512, 519]),
        ("0,1\n0.5,1.25\n0.7,1.5\n", "--outputs 1", [1.25, 1.5]),
        ("1,2\n5,1\n7,1\n", "--outputs 1 --header 1", [5, 7]),
        ("1,2\n5,1\n4,1\n", "--outputs 2 --no-header", [2, 1, 1]),
        ("3,5\n2,25\n", "--outputs 1 --decimal ,", [3.5, 2.25]),
        ("a,a\n1,2\n3,4\n", "--outputs 2", [2, 4]),
        ("b:a\n1:2\n1:4\n", "--separator :", [2, 4]),
        ("time,a\n0,4\nWiFi ok\n1,5\n2,5,6\n2,4\n", "--skip-rows bad", [4, 5, 4]),
        ("n,a\n0,4\n4,5\n12,6\n", "--time n --time-unit 0.25", [4, 5, NAN, 6]),
        ("d,c,a\n2024-04-15,23:59:59,4\n2024-04-16,00:00:00,5\n", "--time d,c", [4, 5]),
        (
            "Date,Time,a\n2024-04-15,86399,4\n2024-04-16,0,5\n",
            "--time Date,Time --time-unit s",
            [4, 5],
        ),
        ("a\n998\n999\n1001\n", "", [998, 999, 1001]),
        ("a\nV\nON\noff\n", "", [1, 0]),
        ("a\n100\n100\n0", "--ragged", [100, 100, 0]),
        pytest.param("x\n" * 1500 + "a\n4\n5\n", "--header 1501", [4, 5], id="far down"),
    ],
)
def test_layouts_and_options(tmp_path, content, line, readings):
    assert_array_equal(read(tmp_path, content, dt=1, **options_of(line)).y["a"], readings)


@pytest.mark.parametrize(
    "content",
    [
        "time,a,b,u\n0,4,,1\n0,,7,1\n1,,8,\n1,5,,0\n",
        "time,sensor,value\n0,a,4\n0,b,7\n0,u,1\n1,b,8\n1,a,5\n1,u,0\n",
    ],
)
def test_rows_that_share_a_time_are_merged(tmp_path, content):
    record = read(tmp_path, content, "a,b", known="u")
    assert_array_equal(np.hstack([record.y, record.u]), [[4, 7, 1], [5, 8, 0]])
    assert record.reading.merged == content.count("\n") - 3


def test_a_known_input_is_held_only_on_request(tmp_path):
    content = "time,a,u\n0,4,\n1,5,True\n2,6,\n3,7,False\n"
    with pytest.raises(ju.DataError, match="row 2.*--hold"):
        read(tmp_path, content, known="u")
    assert_array_equal(read(tmp_path, content, known="u", hold=True).u["u"], [1, 1, 1, 0])


def test_the_unit_is_no_matter_to_a_discrete_model_without_dt(tmp_path):
    record = read(tmp_path, RECORDS / "unix-milliseconds.csv", "tilt", continuous=False)
    assert_array_equal(record.y["tilt"], A)
    assert record.reading.step is None


def test_the_record_says_what_was_taken(tmp_path):
    content = "Rig 7\nZeit;Weg\nms;mm\n0;1,5\n# bump\n20;2,5\n30;9\n60;3,5\nEnde\n"
    record = read(tmp_path, content, dt=0.02, outputs=[2], skip_rows=[7])
    assert str(record).splitlines() == [
        "Record(4 steps by 'Zeit', 1 dropped row)",
        "Layout: header in row 2, cells between semicolons, decimal comma.",
        "Columns: a from 'Weg'.",
        "Time: 'Zeit' (ms), step 0.02 s.",
        "Rows left out: 1 (title), 3 (units or settings), 5 (comment), 7 (skipped), 9 (footer).",
    ]
    stated = read(tmp_path, RECORDS / "rigol.csv", "CH1").reading
    assert (stated.time, stated.step, stated.stated) == ((), 0.001, "Increment 1.000000e-03")


def test_a_warning_points_at_the_call(tmp_path):
    with pytest.warns(ju.EstimationWarning) as caught:
        read(tmp_path, RECORDS / "cut-off.csv", "baro")
    assert Path(caught[0].filename).parent == Path(__file__).parent
