"""The variables of NumPy's .npz and MATLAB's .mat files. Nothing is unpickled or evaluated."""

import io
import math
import struct
import zipfile
import zlib
from typing import Any

import numpy as np

from jaxuise.errors import JaxuiseError
from jaxuise.io.files import require_archive, require_size
from jaxuise.io.messages import damage, library

_COMPRESSED = 15  # the type code of a compressed element in a .mat file


class Unreadable(str):
    """In place of a variable that cannot be read: why, as the end of a sentence."""


_OBJECT = Unreadable(
    "is a MATLAB object, which only MATLAB can read. Save plain arrays: ssdata(sys) of a model, "
    "cellstr(names) of strings, table2struct(t, 'ToScalar', true) of a table, and from Simulink "
    "the format Array or Structure With Time."
)
_PLAIN_CLASSES = ("double", "single", "int", "uint", "logical", "char", "cell", "struct", "canon")


def npz_variables(data: bytes, limit: int) -> dict[str, Any]:
    require_archive(data, limit, "an .npz file")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        return {name.removesuffix(".npy"): _npy(archive, name, limit) for name in names}


def _npy(archive: zipfile.ZipFile, name: str, limit: int) -> np.ndarray | Unreadable:
    npy = np.lib.format
    with damage("an .npz file"), archive.open(name) as file:
        first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
        if dtype.hasobject:
            return Unreadable(
                "holds pickled objects, which are never loaded. Save a plain array of numbers "
                "or strings."
            )
        require_size(math.prod(shape) * max(dtype.itemsize, 1), limit, f"{name} has")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def mat_variables(data: bytes, limit: int) -> dict[str, Any]:
    """Arrays keep MATLAB's two or more axes. Cells become lists, and structs dictionaries."""
    with damage("a MATLAB file", "Use save(file, '-v7')."):
        return (_version_7_3 if data[512:516] == b"\x89HDF" else _version_7)(data, limit)


def _version_7(data: bytes, limit: int) -> dict[str, Any]:
    from scipy.io import loadmat

    require_size(_unpacked_size(data), limit, "Unpacked, the file has")
    variables = loadmat(io.BytesIO(data))
    found = {}
    for name, value in variables.items():
        if type(value).__name__ == "MatlabOpaque" and "s0" in value.dtype.names:
            name = value["s0"].item().decode(errors="replace")  # SciPy files these under "None"
        if not name.startswith("__"):
            found[name] = _from_matlab(value, limit)
    return found


def _unpacked_size(data: bytes) -> int:
    """The sum of the sizes that the variables declare, each in its first eight bytes."""
    order = {b"IM": "<", b"MI": ">"}.get(data[126:128])
    if order is None:  # version 4, which is never compressed
        return len(data)
    total, start = 0, 128
    while start + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, start)
        start += 8
        if kind == _COMPRESSED:
            tag = zlib.decompressobj().decompress(data[start : start + min(size, 4096)], 8)
            total += struct.unpack(f"{order}II", tag)[1]
        else:
            total += size
        start += size
    return total


def _from_matlab(value: Any, limit: int) -> Any:
    if hasattr(value, "toarray"):
        require_size(8 * math.prod(value.shape), limit, "Filled in, a sparse matrix has")
        return value.toarray()
    if type(value) is not np.ndarray:
        return _OBJECT
    if value.dtype.names:
        structs = [
            {name: _from_matlab(struct[name], limit) for name in value.dtype.names}
            for struct in value.ravel(order="F")
        ]
        return structs[0] if len(structs) == 1 else structs
    if value.dtype.kind == "O":
        return [_from_matlab(cell, limit) for cell in value.ravel(order="F")]
    if value.dtype.kind == "U":  # the rows of a char matrix are padded with spaces
        return value.item() if value.size == 1 else [row.rstrip() for row in value.ravel().tolist()]
    return value


def _version_7_3(data: bytes, limit: int) -> dict[str, Any]:
    """The same variables from HDF5, in which MATLAB reverses the axes and labels each class."""
    h5py = library("h5py", "MATLAB v7.3", "matlab")
    total = 0

    def count(size: int) -> None:
        nonlocal total
        total += size + 256  # and the array's own overhead, as cells may refer to one many times
        require_size(total, limit, "Unpacked, the file has at least")

    def array(node: Any) -> np.ndarray:
        count(node.nbytes)
        return node[()].T

    def fields(group: Any) -> dict[str, Any]:
        return {name: value(group[name]) for name in group if not name.startswith("#")}

    def value(node: Any) -> Any:
        kind = np.bytes_(node.attrs.get("MATLAB_class", b"cell")).decode()
        if not kind.startswith(_PLAIN_CLASSES):
            return _OBJECT
        if "MATLAB_sparse" in node.attrs:
            starts = array(node["jc"]).astype(int)
            shape = (int(node.attrs["MATLAB_sparse"]), len(starts) - 1)
            count(8 * math.prod(shape))
            full = np.zeros(shape)
            if "data" in node:
                columns = np.repeat(np.arange(shape[1]), np.diff(starts))
                full[array(node["ir"]), columns] = array(node["data"])
            return full
        if isinstance(node, h5py.Group):
            found = fields(node)
            if not found or any("MATLAB_class" in node[name].attrs for name in found):
                return found
            # An array of structs keeps, for each field, an unlabelled list of its values.
            return [dict(zip(found, row, strict=True)) for row in zip(*found.values(), strict=True)]
        if node.attrs.get("MATLAB_empty"):
            return [] if kind in ("char", "cell", "struct") else np.empty((0, 0))
        held = array(node)
        if kind == "cell":
            return [value(node.file[cell]) for cell in held.ravel(order="F")]
        if kind == "char":
            rows = [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in held]
            return rows[0] if len(rows) == 1 else [row.rstrip() for row in rows]
        return held["real"] + 1j * held["imag"] if held.dtype.names else held

    with h5py.File(io.BytesIO(data)) as file:
        return fields(file)


def require_readable(name: str, value: Any) -> None:
    if isinstance(value, Unreadable):
        raise JaxuiseError(f"{name} {value}")
