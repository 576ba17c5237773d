"""Compressed and binary records, each written by the library of its format."""

import bz2
import gzip
import lzma
import subprocess
import sys
import zipfile

import asammdf
import h5py
import hdf5storage
import nptdms
import numpy as np
import pandas as pd
import pytest
import pyuff
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import jaxuise as ju
from jaxuise.io import record as reader
from tests.reading import read

T = np.arange(6) / 10
A, B = np.array([4.12, 4.31, 4.27, 4.58, 4.66, 4.49]), np.array([0.5, 0.75, 0.25, 1, 2, 3])
FRAME = pd.DataFrame({"time": T, "a": A, "b": B})
SLOW = np.where(np.arange(6) % 3, np.nan, B)


def packed(packer):
    return lambda path, a=A, b=B: path.write_bytes(packer.compress(text(a, b)))


def text(a, b):
    return pd.DataFrame({"time": np.arange(len(a)) / 10, "a": a, "b": b}).to_csv().encode()


def zipped(path, a=A, b=B):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("run/log.csv", text(a, b))
        archive.writestr("__MACOSX/run/._log.csv", b"\0")


def parquet(path, a=A, b=B):
    pd.DataFrame({"a": a, "b": b}, pd.Index(np.arange(len(a)) / 10, name="t")).to_parquet(path)


def save_7_3(path, variables):
    hdf5storage.savemat(str(path), variables, store_python_metadata=False, oned_as="row")


def matlab(path, a=A, b=B):
    save_7_3(path, {"log": {"a": a, "b": b}, "t": np.arange(len(a)) / 10})


def tdms(path, a=A, b=B):
    with nptdms.TdmsWriter(path) as file:
        for group, name, values in (("rig", "a", a), ("cab", "b", b)):
            about = {"wf_increment": 0.1 * len(a) / len(values), "wf_start_offset": 0.0}
            file.write_segment([nptdms.ChannelObject(group, name, values, about)])


def mdf(path, a=A, b=B):
    with asammdf.MDF(version="4.10" if path.suffix == ".mf4" else "3.30") as file:
        for name, values in (("a", a), ("b", b)):
            times = np.arange(len(values)) * (0.1 * len(a) / len(values))
            file.append([asammdf.Signal(values, times, name=name)])
        file.save(path, compression=2)


def uff(path, a=A, b=B, **changes):
    sets = [
        pyuff.prepare_58(
            **{"binary": 0, "func_type": 1, "abscissa_spec_data_type": 17} | changes,
            id1=name, rsp_node=node, rsp_dir=3, ref_node=0, ref_dir=0, abscissa_spacing=1,
            data=values, x=np.arange(len(values)) * (0.1 * len(a) / len(values)),
            ordinate_spec_data_type=12, orddenom_spec_data_type=0,
        )
        for node, name, values in ((1, "a", a), (2, "b", b))
    ]  # fmt: skip
    file = pyuff.UFF(str(path))
    (getattr(file, "write_datasets", None) or file.write_sets)(sets, "add")


WRITERS = {
    "log.csv.gz": packed(gzip),
    "log.csv.bz2": packed(bz2),
    "log.csv.xz": packed(lzma),
    "log.zip": zipped,
    "log.parquet": parquet,
    "log.mat": matlab,
    "log.tdms": tdms,
    "log.mf4": mdf,
    "log.mdf": mdf,
    "log.uff": uff,
    "log.unv": lambda path: uff(path, binary=1),
}


def assert_clean(record, b=B):
    assert_allclose(record.y.T, [A, b], rtol=1e-11)
    assert record.system.dt == pytest.approx(0.1) and record.recorded.all()


@pytest.mark.parametrize("name", WRITERS)
def test_the_format_gives_its_readings_and_damage_is_named(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    assert_clean(read(tmp_path, path, "a,b"))
    with pytest.raises(ju.DataError, match="no column 'c'"):
        read(tmp_path, path, "a,c")
    path.write_bytes(path.read_bytes()[: min(100, path.stat().st_size // 2)])
    with pytest.raises(ju.DataError, match="damaged|no whole data set"):
        read(tmp_path, path, "a,b")


@pytest.mark.parametrize("name", ["log.tdms", "log.mf4", "log.uff"])
def test_a_slower_channel_is_missing_between_its_samples(tmp_path, name):
    WRITERS[name](path := tmp_path / name, A, B[::3])
    assert_clean(read(tmp_path, path, "a,b"), SLOW)
    held = read(tmp_path, path, "a", known="b", hold=True)
    assert_array_equal(held.u["b"], np.repeat(B[::3], 3))


@pytest.mark.parametrize(
    "name", [name for name in WRITERS if name.endswith(("z", "2", "p", "t", "4"))]
)
def test_the_limit_counts_unpacked_bytes(tmp_path, monkeypatch, name):
    rows = np.zeros(12_000)
    WRITERS[name](path := tmp_path / name, rows, rows)
    monkeypatch.setattr(reader, "MAX_BYTES", 150_000)
    assert path.stat().st_size < reader.MAX_BYTES
    with pytest.raises(ju.DataError, match="Unpacked, the file has"):
        read(tmp_path, path, "a,b")


@pytest.mark.parametrize(
    "name, module, kind",
    [
        ("log.parquet", "pyarrow.parquet", "Parquet"),
        ("log.mat", "h5py", "MATLAB v7.3"),
        ("log.tdms", "nptdms", "TDMS"),
        ("log.mf4", "asammdf", "MDF"),
        ("log.uff", "pyuff", "UFF"),
    ],
)
def test_an_absent_library_is_named(tmp_path, monkeypatch, name, module, kind):
    WRITERS[name](path := tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ju.DataError, match=f"{kind}.*pip install {module.split('.')[0]}'"):
        read(tmp_path, path, "a,b")


def test_text_loads_no_library_of_another_format(tmp_path):
    FRAME.to_csv(tmp_path / "log.csv")
    program = """
import sys, jaxuise as ju
ju.read_record("log.csv", ju.System(A=1, C=1, Q=1, R=1, outputs=["a"]))
assert not {"openpyxl", "scipy.io", "h5py", "nptdms", "asammdf", "pyuff"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", program], cwd=tmp_path).returncode == 0


def test_one_file_of_an_archive(tmp_path):
    zipped(path := tmp_path / "a.zip")
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("notes.txt", "wet")
    with pytest.raises(ju.DataError, match="holds 2 files.*--sheet.*run/log.csv"):
        read(tmp_path, path, "a,b")
    assert_clean(read(tmp_path, path, "a,b", sheet="run/log.csv"))


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-04-15", periods=6, freq="100ms", tz="Europe/Oslo"),
        pd.to_timedelta(np.arange(6) * 100, "ms"),
        pd.RangeIndex(0, 600, 100, name="time_ms"),
    ],
)
def test_parquet_keeps_its_index_and_its_nulls(tmp_path, index):
    frame = pd.DataFrame({"a": A, "b": pd.array(SLOW, "Float64"), "note": "dry"}, index)
    frame.to_parquet(path := tmp_path / "a.parquet")
    assert_clean(read(tmp_path, path, "a,b"), SLOW)


def test_tdms_with_a_time_channel_and_one_name_in_two_groups(tmp_path):
    channels = [("1", "Time", 2 * T), ("1", "a", B), ("2", "Time", T), ("2", "a", A), ("2", "b", B)]
    with nptdms.TdmsWriter(path := tmp_path / "a.tdms") as file:
        file.write_segment([nptdms.ChannelObject(*c, {"wf_increment": 1.0}) for c in channels])
    with pytest.raises(ju.DataError, match="'a' is given twice"):
        read(tmp_path, path, "a,b")
    assert_clean(read(tmp_path, path, "a,b", outputs=["2/a", "b"]))


def test_mdf_scales_its_counts_and_drops_what_is_invalid(tmp_path):
    signals = [
        asammdf.Signal(np.round(100 * A).astype("i2"), T, name="a", conversion={"a": 0.01, "b": 0}),
        asammdf.Signal(B, T, name="b", invalidation_bits=np.isnan(SLOW)),
    ]
    with asammdf.MDF() as file:
        file.append(signals)
        file.save(path := tmp_path / "a.mf4")
    assert_clean(read(tmp_path, path, "a,b"), SLOW)


def test_uff_goes_by_nodes_too_and_a_spectrum_is_no_record(tmp_path):
    uff(tmp_path / "a.uff")
    assert_clean(read(tmp_path, tmp_path / "a.uff", "1Z,2Z"))
    uff(tmp_path / "b.uff", func_type=4, abscissa_spec_data_type=18)
    with pytest.raises(ju.DataError, match="time response"):
        read(tmp_path, tmp_path / "b.uff", "a,b")


@pytest.mark.parametrize("encoding, end", [("utf-8-sig", "\r"), ("utf-16", " \r\n")])
def test_uff_as_an_editor_saves_it(tmp_path, encoding, end):
    uff(path := tmp_path / "a.uff")
    path.write_bytes(path.read_text().replace("\n", end).encode(encoding))
    assert_clean(read(tmp_path, path, "a,b"))


def logged(time, *signals):
    fields = np.array(
        [(values, label) for label, values in signals], [("values", "O"), ("label", "O")]
    )
    return {"time": time, "signals": fields}


BOTH = np.stack([A, B], axis=1)
SIMULINK = {
    "array": ({"tout": T, "yout": BOTH}, None),
    "named arrays": ({"tout": T, "a": A, "b": B}, None),
    "columns": ({"tout": T, "simout": BOTH}, ["simout:1", "simout:2"]),
    "labels": ({"scope": logged(T, ("a", A), ("<b>", B))}, None),
    "outports": ({"yout": logged(T, ("", A), ("", B))}, None),
    "variables": ({"a": logged(T, ("", A)), "b": logged(T, ("", B))}, None),
    "no time": ({"tout": T, "out": {"scope": logged(np.empty(0), ("a", A), ("b", B))}}, None),
    "time last": ({"simout": logged(T, ("", BOTH.T[:, None]))}, [1, 2]),
    "a rate": ({"Fs": 10.0, "a": A, "b": B}, None),
    "structs": ({"p": {"t": T, "a": A}, "q": {"t": T, "b": B}}, None),
}


@pytest.mark.parametrize("save", [savemat, save_7_3])
@pytest.mark.parametrize("form", SIMULINK)
def test_simulink_and_matlab_layouts(tmp_path, form, save):
    variables, outputs = SIMULINK[form]
    save(path := tmp_path / "a.mat", variables)
    assert_clean(read(tmp_path, path, "a,b", outputs=outputs))


def test_a_matrix_by_position_without_some_rows(tmp_path):
    np.savez(path := tmp_path / "a.npz", gain=2, data=np.vstack([FRAME, [0, 0, 0]]))
    assert_clean(read(tmp_path, path, "a,b", outputs=[2, 3], time=1, skip_rows="7-"))


def test_a_model_from_matlab_7_3(tmp_path):
    names = np.array(["far", "speed"], object)
    matrices = {"A": np.array([[1, 0.5], [0, 1]]), "C": np.eye(2), "Q": 1.0, "R": 2.0}
    save_7_3(tmp_path / "m.mat", matrices | {"Ts": 0.5, "outputs": names, "B": np.empty((0, 0))})
    system = ju.load_model(tmp_path / "m.mat").system
    assert_array_equal(system.A, matrices["A"])
    assert (system.outputs, system.dt, system.m) == (("far", "speed"), 0.5, 0)


def test_matlab_7_3_fills_a_sparse_matrix_and_names_an_object(tmp_path):
    save_7_3(path := tmp_path / "m.mat", {"C": np.eye(2), "Q": 1.0, "R": 2.0})
    with h5py.File(path, "a") as file:
        sparse = file.create_group("A")
        sparse.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=2)
        sparse.update(data=[1, 0.5, 3], ir=[0, 0, 1], jc=[0, 1, 3])
    assert_array_equal(ju.load_model(path).system.A, [[1, 0.5], [0, 3]])
    with h5py.File(path, "a") as file:
        file["Q"].attrs["MATLAB_class"] = np.bytes_("table")
    with pytest.raises(ju.ModelError, match="Q is a MATLAB object"):
        ju.load_model(path)
