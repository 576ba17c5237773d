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

_COMPRESSED = 15  # the type code of a compressed element in a .mat file


class Unreadable(str):
    """In place of a variable that cannot be read: why, as the end of a sentence."""


def npz_variables(data: bytes, limit: int) -> dict[str, Any]:
    require_archive(data, limit, "an .npz file")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        return {name.removesuffix(".npy"): _npy(archive, name, limit) for name in names}


def _npy(archive: zipfile.ZipFile, name: str, limit: int) -> np.ndarray | Unreadable:
    npy = np.lib.format
    try:
        with archive.open(name) as file:
            first = npy.read_magic(file) == (1, 0)
            shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
                file
            )
            if dtype.hasobject:
                return Unreadable(
                    "holds pickled objects, which are never loaded. Save a plain array of numbers "
                    "or strings."
                )
            require_size(math.prod(shape) * max(dtype.itemsize, 1), limit, f"{name} has")
            file.seek(0)
            return npy.read_array(file, allow_pickle=False)
    except JaxuiseError:
        raise
    except Exception as cause:  # damage surfaces as whatever the decompressor or parser raises
        raise JaxuiseError(f"{name} is damaged ({cause}). Save the file again.") from None


def mat_variables(data: bytes, limit: int) -> dict[str, Any]:
    """Arrays keep MATLAB's two or more axes. Cells become lists, and structs dictionaries."""
    from scipy.io import loadmat

    if data.startswith(b"MATLAB 7.3"):
        raise JaxuiseError("MATLAB's -v7.3 files are not read. Use save(file, '-v7').")
    try:
        require_size(_unpacked_size(data), limit, "Unpacked, the file has")
        variables = loadmat(io.BytesIO(data))
    except JaxuiseError:
        raise
    except Exception as cause:  # as above
        raise JaxuiseError(
            f"This is not a MATLAB file, or it is damaged ({cause}). Use save(file, '-v7')."
        ) from None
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
    if type(value) is not np.ndarray or (value.dtype.names and value.size != 1):
        return Unreadable(
            "is a MATLAB object, which only MATLAB can read. Save plain arrays: ssdata(sys) of a "
            "model, cellstr(names) of strings, table2struct(t, 'ToScalar', true) of a table."
        )
    if value.dtype.names:
        return {name: _from_matlab(value[name].item(), limit) for name in value.dtype.names}
    if value.dtype.kind == "O":
        return [_from_matlab(cell, limit) for cell in value.ravel(order="F")]
    if value.dtype.kind == "U":  # the rows of a char matrix are padded with spaces
        return value.item() if value.size == 1 else [row.rstrip() for row in value.ravel().tolist()]
    return value


def require_readable(name: str, value: Any) -> None:
    if isinstance(value, Unreadable):
        raise JaxuiseError(f"{name} {value}")
