"""The commands, from files to files."""

import io
import json
import pathlib
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import jaxuise as ju
from jaxuise.cli import main
from jaxuise.io.results import write_csv

# The sizes of the drive record, so that one compilation serves both.
CAR = """
dt = 0.5
states = ["distance", "speed"]
inputs = ["acceleration", "wheel_error"]
outputs = ["gnss_distance_m", "gnss_speed_mps", "wheel_speed_mps"]
A = [[1, 0.5], [0, 1]]
G = [[0.125, 0], [0.5, 0]]
C = [[1, 0], [0, 1], [0, 1]]
H = [[0, 0], [0, 0], [0, 1]]
Q = [0.01, 0]
R = [0.04, 0.01, 0.01]
x0 = [0, 5]
P0 = 1
"""
CONTINUOUS_CAR = (
    CAR.replace("dt = 0.5", "continuous = true")
    .replace("[[1, 0.5], [0, 1]]", "[[0, 1], [0, 0]]")
    .replace("[[0.125, 0], [0.5, 0]]", "[[0, 0], [1, 0]]")
    + """[priors]
acceleration = { type = "random_walk", std = 0.1 }
wheel_error = { type = "random_walk", std = 0.01 }
"""
)
HEATER = """
continuous = true
dt = 1
inputs = ["power"]
outputs = ["T1"]
A = [[-0.008484, 0.001566], [0.05509, -0.05509]]
G = [[0.005309], [0]]
C = [[0, 1]]
Q = 0
R = 0.1
priors.power = { type = "random_walk", std = 1 }
offsets.T1 = "first"
"""
DELAYED = "A = [[1, 1], [0, 1]]\nG = [[0], [1]]\nC = [[1, 0]]\nQ = 1\nR = 1\n"
UNSTABLE = 'A = 0.5\nG = -0.6\nC = 1\nH = 1\nQ = 1\nR = 1\noutputs = "gnss_speed_mps"\n'
PNG = b"\x89PNG"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in a folder with car.toml and log.csv: its exit code, output and messages."""
    monkeypatch.chdir(tmp_path)
    write("car.toml", CAR)
    time = np.arange(120) / 2
    truth = np.stack([5 * time + 20 * np.sin(time / 4), *[5 + 5 * np.cos(time / 4)] * 2], axis=1)
    y = truth + [[0, 0, 1]] + np.random.default_rng(0).normal(0, [0.2, 0.1, 0.1], (120, 3))
    columns = ju.load_model("car.toml").system.outputs
    pd.DataFrame(y, pd.Index(100 + time, name="t"), columns).to_csv("log.csv")

    def run(line, *more):
        return main([*line.split(), *map(str, more)]), *capsys.readouterr()

    return run


def write(name, text):
    pathlib.Path(name).write_text(text, encoding="utf-8")


def table(source):
    return pd.read_csv(source, index_col=0)


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def printed(out, names):
    rows = {words[0]: words[1:] for line in out.splitlines() if (words := line.split())}
    return np.array([rows[name] for name in names], float)


def test_help_needs_no_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jaxuise", "estimate", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "jaxuise.cli" in imported and not imported & {"jax", "numpy", "pandas", "matplotlib"}
    assert "examples:" in done.stdout


@pytest.mark.parametrize("line", ["", "demo -h", "check -h", "fit -h"])
def test_help_has_examples(run, line):
    code, out, _ = run(line)
    assert code == 0 and "examples:\n  jaxuise" in out


def test_demo(run):
    code, out, _ = run("demo")
    errors, deviations = printed(out, ["x1", "x2", "x3", "x4", "x5", "d1", "d2", "d3"]).T
    assert code == 0 and pathlib.Path("jaxuise-demo.png").read_bytes().startswith(PNG)
    assert_allclose(errors, deviations, rtol=0.15)
    assert deviations[0] ** 2 == pytest.approx(0.1843, abs=1e-4)  # the paper's Table 1


@pytest.mark.parametrize(
    "options, name, keywords",
    [
        ("", "ulise", {}),
        ("--estimator plise", "plise", {}),
        ("--estimator smooth", "smooth", {}),
        ("--lag 2", "smooth", {"lag": 2}),
    ],
)
def test_estimate_writes_the_librarys_result_in_float64(run, options, name, keywords):
    with jax.enable_x64(False):
        code, out, _ = run(f"estimate car.toml log.csv {options}")
    system, y = ju.load_model("car.toml").system, table("log.csv")
    expected = getattr(ju, name)(system, y, x0=[0, 5], P0=1, **keywords).to_pandas()
    assert code == 0
    pd.testing.assert_frame_equal(table(io.StringIO(out)), expected, rtol=1e-13, atol=1e-13)


def test_the_summary_says_what_was_taken(run):
    lines = pathlib.Path("log.csv").read_text().splitlines()
    write("bare.csv", "\n".join(["Drive 7", *lines[1:], "0,0,0,0", ""]))
    options = "--no-header --outputs 2,3,4 --time 1"
    code, _, err = run(f"estimate car.toml bare.csv {options}")
    assert code == 2 and "with --skip-rows 122-." in err and "Python" not in err
    code, out, err = run(f"estimate car.toml bare.csv {options} --skip-rows 122-")
    assert code == 0 and err.splitlines() == [
        "Layout: no header row, cells between commas, decimal point.",
        "Columns: gnss_distance_m from '2', gnss_speed_mps from '3', wheel_speed_mps from '4'.",
        "Time: 'time' (s, not stated), step 0.5 s.",
        "Rows left out: 1 (title), 122 (skipped).",
        "ulise: 120 rows timed by 'time'.",
    ]
    assert out.splitlines()[1:] == run("estimate car.toml log.csv")[1].splitlines()[1:]


def test_dropped_rows_equal_empty_ones(run):
    log = table("log.csv")
    log.drop(log.index[[7, 8, 50]]).to_csv("dropped.csv")
    log.iloc[[7, 8, 50]] = np.nan
    log.to_csv("empty.csv")
    assert run("estimate car.toml empty.csv -o a.csv")[0] == 0
    assert (
        "117 rows timed by 't', 3 dropped rows" in run("estimate car.toml dropped.csv -o b.csv")[2]
    )
    assert run("estimate car.toml dropped.csv -o c.csv --all-steps")[0] == 0
    pd.testing.assert_frame_equal(table("b.csv"), table("a.csv").drop(log.index[[7, 8, 50]]))
    pd.testing.assert_frame_equal(table("c.csv"), table("a.csv"))


@pytest.mark.parametrize(
    "times",
    [
        ["2024-03-14 10:00:00.000000+0100", "2024-03-14 10:00:00.500000+0100"],
        ["23:59:59.500000", "24:00:00.000000"],
        ["-00:00:00.500000", "00:00:00.000000"],
        ["1700000000000000001", "1700000000500000001"],
    ],
)
def test_times_and_names_come_out_as_text(run, times):
    write("log.csv", f"time_ns,y1\n{times[0]},1\n{times[1]},2\n")
    y = ju.read_record("log.csv", ju.System(A=1, C=1, Q=1, R=1, dt=0.5)).y
    file = io.BytesIO()
    write_csv(file, y.set_axis(['=SUM("é",1)'], axis=1), ",", lambda _: None)
    lines = file.getvalue().decode("utf-8-sig").splitlines()
    assert lines == ['time_ns,"\'=SUM(""é"",1)"', f"{times[0]},1.0", f"{times[1]},2.0"]


@pytest.mark.parametrize(
    "line, message",
    [
        ("estimate car.toml", "required: DATA"),
        ("estimat", "invalid choice"),
        ("estimate car.toml absent.csv", "absent.csv: No such file"),
        ("estimate log.csv car.toml", "log.csv: A model file's name"),
        ("estimate car.toml log.csv -o ./log.csv", "is an input"),
        ("estimate car.toml log.csv -o link.csv", "is an input"),
        ("estimate car.toml log.csv -o old.csv --plot car.toml", "is an input"),
        ("fit car.toml log.csv -o car.toml", "is an input"),
        ("fit car.toml log.csv -o old.csv", "end this file's name in .toml"),
        ("estimate car.toml log.csv -o nowhere/out.csv", "does not exist"),
        ("estimate car.toml log.csv -o .", "is a folder"),
        ("estimate car.toml log.csv -o out.xlsx", "end this file's name in .csv"),
        ("estimate car.toml log.csv -o old.csv --plot out.bmp", "end this file's name in .png"),
        ("estimate car.toml log.csv --lag -1", "not a whole number"),
        ("estimate car.toml log.csv --lag 1 --estimator plise", "plise has no lag"),
        ("estimate car.toml log.csv --auto --estimator ulise", "Leave out --estimator"),
        ("estimate car.toml log.csv --Q fixed", "say what --auto fits"),
        ("estimate car.toml log.csv --outputs a,b", "--outputs names 2 columns"),
        ("estimate delayed.toml log.csv -o old.csv", "no column 'y1'"),
        ("estimate delayed.toml log.csv -o old.csv --outputs gnss_distance_m", "use --lag 2"),
    ],
)
def test_an_error_is_one_line_and_changes_no_file(run, tmp_path, line, message):
    write("old.csv", "kept")
    write("delayed.toml", DELAYED)
    (tmp_path / "link.csv").symlink_to("log.csv")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    code, out, err = run(line)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("jaxuise: error: ") and message in err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_diverging_filter_is_written_with_a_warning(run):
    write("bad.toml", UNSTABLE + "x0 = 0\nP0 = 1")
    code, _, err = run("estimate bad.toml log.csv -o out.csv")
    assert code == 1 and "warning: ULISE is diverging" in err and len(table("out.csv")) == 120
    code, out, _ = run("check bad.toml")
    assert code == 1 and "will not work" in out and "with_priors" not in out


def test_an_estimate_that_determines_nothing_is_not_a_success(run):
    write("bad.toml", UNSTABLE)
    code, _, err = run("estimate bad.toml log.csv")
    assert code == 1 and "does not determine 'x1' and 'd1' at any step. Give x0 and P0" in err


def test_check_prints_the_deviations_that_estimate_reaches(run):
    names = ["distance", "speed", "acceleration", "wheel_error"]
    code, out, _ = run("check car.toml")
    settled = table(io.StringIO(run("estimate car.toml log.csv")[1])).iloc[100]
    assert code == 0 and "will work" in out
    assert_allclose(printed(out, names)[:, 0], settled[[f"{n}_std" for n in names]], rtol=1e-3)


def test_the_drive_record(run, data):
    path = data / "drive" / "drive_2hz.csv"
    assert run("estimate -o out.csv", data / "drive" / "drive.toml", path, "--plot")[0] == 0
    out, truth = table("out.csv"), table(path)["reference_speed_mps"]
    assert_array_equal(out.index, truth.index)
    assert rms(out["acceleration"] + truth.diff(-1) / 0.5) == pytest.approx(0.166, abs=5e-4)
    assert out["wheel_error"].iloc[:-1].mean() == pytest.approx(-0.136, abs=5e-4)  # complete rows
    assert pathlib.Path("out.png").read_bytes().startswith(PNG)


def test_the_drive_record_through_its_dropouts(run, data):
    write("car.toml", CONTINUOUS_CAR)
    path = data / "drive" / "drive_10hz_gaps.csv"
    assert run("estimate car.toml -o out.csv --estimator smooth", path)[0] == 0
    out, log = table("out.csv"), table(path)
    gaps = log["gnss_speed_mps"].isna()
    assert gaps.sum() == 19 and np.isfinite(out).all(axis=None)
    errors = out["speed"] - log["reference_speed_mps"]
    sensor = rms(log["gnss_speed_mps"] - log["reference_speed_mps"])
    assert rms(errors) < sensor and rms(errors[gaps]) < sensor


def test_the_heater_from_a_continuous_model_through_fit_to_a_picture(run, data):
    path = data / "heater" / "tclab_sine_test_5min_period.csv"
    write("heater.toml", HEATER)
    assert run("fit heater.toml -o fitted.toml", path)[0] == 0
    assert run("estimate fitted.toml --estimator smooth --plot power.svg -o out.csv", path)[0] == 0
    assert ju.load_model("fitted.toml").continuous
    assert rms(table("out.csv")["power"] - table(path)["Q1"]) < 3.8
    assert "<svg" in pathlib.Path("power.svg").read_text()


@pytest.mark.slow
def test_fit_finds_a_continuous_models_intensity_from_irregular_steps(run):
    # dx/dt = -x + w is stationary with covariance Q/2 exp(-|t - s|), so the density is explicit.
    rng = np.random.default_rng(1)
    time = np.cumsum(rng.uniform(0.05, 0.5, 120))
    apart, since = np.abs(time[:, None] - time), time - time[0]

    def density(Q, R):
        start = np.exp(-since[:, None] - since) * (1 - Q / 2)  # x[0] has variance 1 instead
        return multivariate_normal(cov=Q / 2 * np.exp(-apart) + start + R * np.eye(120))

    y = density(3, 0.2).rvs(random_state=rng)
    pd.DataFrame({"t": time, "y1": y}).to_csv("log.csv", index=False)
    model = "continuous = true\nA = -1\nG = 1\nC = 1\nQ = 30\nR = 0.02\nx0 = 0\nP0 = 1\n"
    write("lag.toml", model + 'priors.d1 = { type = "white", std = 0 }')
    code, out, _ = run("fit lag.toml log.csv -o fitted.json")
    best = minimize(lambda v: -density(*np.exp(v)).logpdf(y), [0, 0], method="Nelder-Mead")
    fitted = json.loads(pathlib.Path("fitted.json").read_text())
    assert code == 0 and "Q[0,0]" in out and fitted["continuous"] and fitted["A"] == [[-1]]
    assert_allclose(fitted["Q"] + fitted["R"], np.exp(best.x), rtol=1e-2)
    assert fitted["priors"] == {"d1": {"type": "white", "std": 0}}


LAG = "A = 0.8\nG = 1\nC = 1\nQ = 0.001\nR = 0.01\nx0 = 0\nP0 = 0.01\n"


def lagged(d):
    """Write LAG's record of this input to log.csv."""
    noise = np.random.default_rng(0).normal(0, [0.03, 0.1], (len(d), 2))
    y = lfilter([0, 1], [1, -0.8], d + noise[:, 0]) + noise[:, 1]
    pd.DataFrame({"y1": y}).to_csv("log.csv", index=False)
    return y


def test_jumps_bounds_and_outliers_go_to_the_smoother(run):
    d = np.repeat([0.0, 1, 0], 40)
    y = lagged(d) + 9 * (np.arange(120) == 20)
    pd.DataFrame({"y1": y}).to_csv("log.csv", index=False)
    more = 'outliers = true\nbounds.d1.lower = 0\npriors.d1 = { type = "jumps", scale = 0.003 }'
    write("lag.toml", LAG + more)
    code, _, err = run("estimate lag.toml log.csv -o out.csv")
    out = table("out.csv")
    assert code == 0 and "smooth: 120 rows" in err and "outliers: 1 of 'y1'" in err
    assert (
        out["y1_outlier"].tolist() == list(np.arange(120) == 20) and out["y1_outlier"].dtype == int
    )
    assert out["d1"].min() >= 0 and rms(out["d1"] - d) < 0.05
    code, _, err = run("estimate lag.toml log.csv --estimator ulise")
    assert code == 2 and "Use --estimator smooth" in err
    code, out, _ = run("check lag.toml")
    assert code == 0 and out.startswith("The smoother will work") and "ULISE will" not in out
    assert run("check lag.toml --estimator ulise")[0] == 1


def test_a_collapsed_fit_is_written_with_a_warning(run):
    lagged(np.ones(120))
    write("lag.toml", LAG + 'priors.d1 = { type = "random_walk", std = 0.1 }')
    code, out, err = run("fit lag.toml log.csv -o fitted.toml")
    assert code == 0 and "warning: d1.std is lost" in err and "--Q fixed --R fixed" in err
    assert "Warning: d1.std" in out and ju.load_model("fitted.toml").system.priors[0].std < 0.01


def test_auto_goes_from_a_bare_model_to_a_picture(run):
    d = 5.0 * (np.arange(120) % 50 == 30)
    lagged(d)
    write("lag.toml", LAG)
    code, out, err = run("estimate lag.toml log.csv -o out.csv --auto --plot")
    assert code == 0 and "* Sparse" in out and "smooth: 120 rows" in err
    assert rms(table("out.csv")["d1"] - d) < 0.05
    assert pathlib.Path("out.png").read_bytes().startswith(PNG)


@pytest.mark.slow
def test_auto_keeps_a_model_continuous_and_standard_output_a_table(run):
    write("car.toml", CONTINUOUS_CAR.split("[priors]")[0])
    code, out, err = run("estimate car.toml log.csv --auto")
    assert code == 0 and "Priors for 'acceleration'" in err
    assert run("fit car.toml log.csv --auto -o fitted.toml")[0] == 0
    assert ju.load_model("fitted.toml").continuous
    again = run("estimate fitted.toml log.csv --estimator smooth")[1]
    assert_allclose(table(io.StringIO(again)), table(io.StringIO(out)), rtol=1e-6, atol=1e-9)
