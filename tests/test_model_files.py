"""Model files: every form, plain MATLAB workspaces, bad input, limits and safe writing."""

import io
import json
import pathlib
import pickle
import zipfile

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import jaxuise as ju
from jaxuise.io import formats
from jaxuise.io.files import replacing

FORMS = ["toml", "json", "npz", "mat"]
MODELS = pathlib.Path(__file__).parent / "models"
SMALL = 'A = [[1, 1], [0, 1]]\nC = [[1, 0]]\nG = [[0], [1]]\nQ = 1\nR = 2\ninputs = ["force"]\n'
PLAIN = {"A": [[1, 1], [0, 1]], "C": [[1, 0], [0, 1]], "G": [[0], [1]], "Q": 0.1, "R": [1, 2]}


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert_array_equal(a, b, strict=True)


@pytest.mark.parametrize("form", FORMS)
def test_files_of_format_1_open(form):
    model = ju.load_model(MODELS / f"format1.{form}")
    system, h = model.system, 0.25
    assert_allclose(system.A, [[1, h], [0, 1]])
    assert_allclose(system.B, [[h**2], [2 * h]])
    assert_allclose(system.G, [[h**2 / 2, 0, h], [h, 0, 0]])
    assert_allclose(system.Q, 3 * np.array([[h**3 / 3, h**2 / 2], [h**2 / 2, h]]))
    assert_array_equal(system.C, np.eye(2))
    assert_array_equal(system.D, [[0], [0.5]])
    assert_array_equal(system.H, [[0, 0, 0], [0, 1, 0]])
    assert_array_equal(system.R, [[0.1, 0.01], [0.01, 0.2]])
    assert_array_equal(model.x0, [1, -2])
    assert_array_equal(model.P0, 4 * np.eye(2))
    assert_same(system.priors, (ju.Matern(2, 5, 2.5), ju.RandomWalk(0.01), ju.White(0.3)))
    assert (system.dt, system.rank_H, model.continuous) == (h, 1, True)
    assert (system.states, system.inputs) == (("position", "speed"), ("force", "bias", "gust"))
    assert (system.controls, system.outputs) == (("throttle",), ("range", "Δv (m/s)"))
    assert model.offsets == {"range": "first", "throttle": 10}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("n, steps", [(1, ()), (3, ()), (3, (3,)), (1, (4,)), (1, (1,))])
def test_saving_and_loading_changes_no_digit(tmp_path, form, n, steps):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(*steps, n, n))
    system = ju.System(
        A=1e-9 * root,
        C=rng.normal(size=(1, n)),
        G=rng.normal(size=(*steps, n, 1)),
        Q=root @ root.mT,
        R=1 / 3,
        dt=rng.uniform(size=steps),
        inputs=['a "b".c\\ é'],
    ).with_priors({0: ju.RandomWalk(np.pi)})
    x0, path = rng.normal(size=n), tmp_path / f"model.{form}"
    ju.save_model(path, system, x0=x0, P0=0, offsets={"y1": 0.1})
    model = ju.load_model(path)
    assert_same((model.system, model.x0, model.P0), (system, x0, np.zeros((n, n))))
    assert model.offsets == {"y1": 0.1}


def test_a_loaded_model_is_saved_as_it_was_written(tmp_path):
    model = ju.load_model(MODELS / "format1.mat")
    ju.save_model(tmp_path / "copy.toml", model, x0=[5, 6])
    copy = ju.load_model(tmp_path / "copy.toml")
    assert copy.continuous and copy.offsets == model.offsets
    assert_same((copy.system, copy.x0, copy.P0), (model.system, np.array([5.0, 6]), model.P0))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_text_models_as_windows_saves_them(tmp_path, encoding):
    (tmp_path / "m.toml").write_bytes(SMALL.replace("\n", "\r\n").encode(encoding))
    model = ju.load_model(tmp_path / "m.toml")
    assert model.system.inputs == ("force",) and model.x0 is None and model.P0 is None


@pytest.mark.parametrize("nested", [False, True])
def test_a_matlab_workspace_needs_no_format_number(tmp_path, nested):
    variables = PLAIN | {"G": [0, 1], "D": [], "Ts": 0.5, "x0": [1, 2], "P0": 3}
    variables["outputs"] = np.array(["far", "fast"], object)
    savemat(tmp_path / "m.mat", {"sys": variables} if nested else variables, do_compression=True)
    model = ju.load_model(tmp_path / "m.mat")
    assert_same(model.system, ju.System(**PLAIN, dt=0.5, outputs=["far", "fast"]))
    assert_array_equal(model.x0, [1, 2])


def test_a_matlab_sample_time_of_zero_means_continuous(tmp_path):
    savemat(tmp_path / "m.mat", PLAIN | {"Ts": 0, "dt": 0.5})
    assert_allclose(ju.load_model(tmp_path / "m.mat").system.A[0, 0], np.exp(0.5))
    savemat(tmp_path / "m.mat", PLAIN | {"Ts": 1, "dt": 0.5})
    with pytest.raises(ju.ModelError, match="different sample times"):
        ju.load_model(tmp_path / "m.mat")


def test_matlab_puts_time_last_and_has_other_variables(tmp_path):
    A = np.arange(20.0).reshape(2, 2, 5)
    savemat(tmp_path / "m.mat", PLAIN | {"A": A, "mass": 3})
    with pytest.warns(ju.EstimationWarning, match="ignored: mass"):
        assert_array_equal(ju.load_model(tmp_path / "m.mat").system.A[3], A[:, :, 3])
    savemat(tmp_path / "m.mat", PLAIN | {"A": A[..., :2]})
    with pytest.raises(ju.ModelError, match="first axis or its last"):
        ju.load_model(tmp_path / "m.mat")


@pytest.mark.parametrize(
    "line, message",
    [
        ('ouputs = ["a"]', "no key 'ouputs'. Did you mean 'outputs'"),
        ("p0 = 1", "Did you mean 'P0'"),
        ("format = 2", "Upgrade jaxuise"),
        ("x0 = [0, 0]", "without P0"),
        ("x0 = [0]\nP0 = 1", "x0 has shape"),
        ('dt = "1/3"', "not evaluated"),
        ("dt = true", "not a number"),
        ("dt = nan", "not finite"),
        ("B = [1; 2]", r"line 7.*Write a matrix as"),
        ("B = [[1], [2, 3]]", "B is not a rectangular"),
        ('continuous = "yes"', "true or false"),
        ('[priors]\nforse = { type = "white", std = 1 }', "Did you mean 'force'"),
        ('[priors]\nforce = { type = "whit", std = 1 }', "Did you mean 'white'"),
        ('[priors]\nforce = { type = "white", sd = 1 }', "Did you mean 'std'"),
        ('[priors]\nforce = { type = "matern", std = 1 }', "Add timescale"),
        ("[priors]\nx0 = [1, 2]", "Move it above"),
        ("[priors]\noutliers = true", "Move it above"),
        ('[priors]\nforce = { type = "sparse", std = 1 }', "no key 'std'"),
        ('[priors]\nforce = { type = "jumps", scale = 0 }', "scale"),
        ('[priors]\nforce = { type = "random_walk", std = 1, per = -1 }', "per"),
        ("bounds = [0, 1]", "must be a table"),
        ("[bounds]\nforse = [0, 1]", "Did you mean 'force'"),
        ("[bounds]\nforce = 0", "Write { lower = 0, upper = 5 }"),
        ("[bounds]\nforce = { low = 0 }", "Did you mean 'lower'"),
        ('[bounds]\nforce = { lower = "0" }', "not a number"),
        ("[bounds]\nforce = [nan, 1]", "Give two numbers"),
        ("[bounds]\nforce = [1, 0]", "leaves no room"),
        ('outliers = ["y2"]', "no output 'y2'"),
        ("outliers = [1]", "list of names, or true"),
        ("outliers = 1", "list of names, or true"),
        ('angles = ["force"]', "no output or state 'force'"),
        ("[offsets]\ny2 = 1", "neither an output nor a known input"),
        ('[offsets]\ny1 = "last"', 'a number, or "first"'),
        (f"states = {['a'] * 3}", "3 names"),
        pytest.param(f"B = [{[0] * 4097}]", "limit is 4096", id="wide"),
    ],
)
def test_a_mistake_is_named(tmp_path, line, message):
    (tmp_path / "m.toml").write_text(SMALL + line)
    with pytest.raises(ju.ModelError, match=f"m.toml: .*{message}"):
        ju.load_model(tmp_path / "m.toml")


@pytest.mark.parametrize(
    "name, content, message",
    [
        ("m.json", b'{"A": 1, "A": 2}', "given twice"),
        ("m.json", b'{"A": 1,\n}', "comma before a closing bracket"),
        ("m.json", b'// a cart\n{"A": 1}', "JSON has no comments"),
        ("m.json", b"[1]", "one object"),
        ("m.json", json.dumps({"A": 1, "C": 1}).encode(), "Add Q, R"),
        ("m.toml", b"", "empty"),
        ("m.yaml", b"A: 1", "ends in .toml"),
        ("m.npz", b"A = 1", "not an .npz"),
        ("m.mat", b"A = 1" * 99, "not a MATLAB file"),
        ("m.mat", b"MATLAB 7.3 MAT-file", "'-v7'"),
    ],
)
def test_a_file_of_another_kind_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ju.ModelError, match=message):
        ju.load_model(tmp_path / name)


def test_nothing_is_unpickled(tmp_path):
    np.savez(tmp_path / "m.npz", **PLAIN, states=np.array(["a", "b"], object))
    with pytest.raises(ju.ModelError, match="states holds pickled objects"):
        ju.load_model(tmp_path / "m.npz")


@pytest.mark.parametrize("form", ["toml", "npz", "mat"])
def test_the_size_limit_counts_unpacked_bytes(tmp_path, monkeypatch, form):
    monkeypatch.setattr(formats, "MAX_BYTES", 2**20)
    path, large = tmp_path / f"m.{form}", PLAIN | {"A": np.zeros((600, 600))}
    if form == "toml":
        path.write_text(SMALL + " " * 2**21)
    elif form == "npz":
        np.savez_compressed(path, **large)
    else:
        savemat(path, large, do_compression=True)
    with pytest.raises(ju.ModelError, match="the limit is 1 MiB"):
        ju.load_model(path)


def test_a_declared_size_is_refused_before_it_is_allocated(tmp_path):
    header = io.BytesIO()
    shape = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, shape)
    with zipfile.ZipFile(tmp_path / "m.npz", "w") as archive:
        archive.writestr("A.npy", header.getvalue())
    with pytest.raises(ju.ModelError, match="the limit is"):
        ju.load_model(tmp_path / "m.npz")


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "m.toml"
    path.write_text(SMALL)
    with pytest.raises(KeyboardInterrupt), replacing(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == SMALL


@pytest.mark.parametrize("form", FORMS)
def test_float32_loses_no_digit_of_a_file(tmp_path, form):
    rng, path = np.random.default_rng(0), tmp_path / f"model.{form}"
    numbers = {"A": rng.normal(size=(2, 2)), "Q": 1 / 3, "R": rng.uniform(size=(3, 2))}
    system = ju.System(**PLAIN | numbers, dt=rng.uniform(size=3))
    system = system.with_priors({0: ju.Matern(np.pi, np.e)})
    ju.save_model(path, system)
    for part, expected in (
        (lambda model: pickle.loads(pickle.dumps(model)), system),
        (lambda model: model.system, system),
        (lambda model: model.system.replace(Q=2), system.replace(Q=2)),
    ):
        with jax.enable_x64(False):
            ju.save_model(copy := tmp_path / f"copy.{form}", part(ju.load_model(path)))
        assert_same(ju.load_model(copy).system, expected)


def test_nan_in_r_needs_a_binary_file(tmp_path):
    system = ju.System(A=1, C=1, Q=1, R=[1, np.nan, 2])
    with pytest.raises(ju.ModelError, match="Save it as .npz"):
        ju.save_model(tmp_path / "model.json", system)
    ju.save_model(tmp_path / "model.npz", system)
    assert_same(ju.load_model(tmp_path / "model.npz").system, system)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("sensors", [["y2"], ["y1", "y2"]])
def test_what_is_not_gaussian_is_saved_too(tmp_path, form, sensors):
    system = (
        ju.System(**PLAIN | {"G": np.eye(2, 3)}, inputs=["Q", "é", "c"], angles=["x1", "y1"], dt=2)
        .with_priors({0: ju.Sparse(0.1), 1: ju.Jumps(1 / 3), 2: ju.RandomWalk(2, per=0.7)})
        .with_bounds({"Q": (0, None), "é": (-1 / 3, 2), "x2": (None, 1e-9)})
        .with_outliers(sensors)
    )
    ju.save_model(tmp_path / f"m.{form}", system)
    assert_same(ju.load_model(tmp_path / f"m.{form}").system, system)


def test_a_continuous_model_keeps_its_assumptions(tmp_path):
    more = 'continuous = true\ndt = 0.5\noutliers = true\nangles = "y1"\nbounds.force = [0, inf]'
    (tmp_path / "m.toml").write_text(SMALL + more)
    system = ju.load_model(tmp_path / "m.toml").system
    assert (system.outliers, system.angles) == (("y1",), ("y1",))
    assert system.bounds == {"force": (0, None)} and system.A[0, 0] == pytest.approx(np.exp(0.5))


def test_a_workspace_may_use_the_same_words_for_its_own_ends(tmp_path):
    stated = {"outliers": True, "bounds": {"d1": [0, np.inf]}, "angles": "x1"}
    savemat(tmp_path / "m.mat", PLAIN | stated)
    system = ju.load_model(tmp_path / "m.mat").system
    assert (system.outliers, system.angles) == (("y1", "y2"), ("x1",))
    assert system.bounds == {"d1": (0, None)}
    savemat(tmp_path / "m.mat", PLAIN | {"angles": [0.1, 0.2], "bound": 3, "outliers": [4, 9]})
    with pytest.warns(ju.EstimationWarning, match="ignored: angles, bound, outliers"):
        assert_same(ju.load_model(tmp_path / "m.mat").system, ju.System(**PLAIN))


def test_only_a_linear_system_is_saved(tmp_path):
    bank = ju.Switched({"a": ju.System(**PLAIN), "b": ju.System(**PLAIN | {"Q": 1})}, stay=0.9)
    with pytest.raises(ju.ModelError, match="cannot hold a Switched"):
        ju.save_model(tmp_path / "m.toml", bank)
    assert not list(tmp_path.iterdir())
