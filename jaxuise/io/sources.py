"""From a file of any format to the one kind of table."""

import os
import re
from pathlib import PurePath

from jaxuise.errors import DataError
from jaxuise.io import instruments
from jaxuise.io.arrays import array_table
from jaxuise.io.columns import Table
from jaxuise.io.files import PathLike, decode, read_bytes, unpacked
from jaxuise.io.heading import Heading, find_heading
from jaxuise.io.messages import option
from jaxuise.io.request import Request
from jaxuise.io.samples import sheet_table
from jaxuise.io.sheets import Sheet, Text, workbook
from jaxuise.io.stacked import stacked_table
from jaxuise.io.variables import mat_variables, npz_variables
from jaxuise.io.wrapped import wrapped_table

_SIGNATURES = {
    rb"PAR1": instruments.parquet_table,
    rb"TDSm": instruments.tdms_table,
    rb"(MDF {5}|UnFinMF )\d\.": instruments.mdf_table,
}
# A universal file opens with -1 and a data set's number, which a column of integers could also.
_UFF = re.compile(r"\s* {4}-1 *\n {2,4}\d{2,4}(b| *\n(?!( *-?\d+ *\n){3}))")
_BINARY = (
    b"PK\x03\x04",
    b"\xd0\xcf\x11\xe0",
    b"\x93NUMPY",
    b"\x89HDF",
    b"\x28\xb5\x2f\xfd",
    b"MATLAB 5",
)
_UNKNOWN = (
    "This is not a text file, nor another format that is read: .xlsx, .npz, .mat, Parquet, TDMS, "
    "MDF and UFF, or any of them as .gz, .bz2, .xz or .zip. Export it as one of those, or correct "
    "its extension."
)


def read_table(path: PathLike, request: Request, limit: int) -> Table:
    data, name = unpacked(read_bytes(path, limit), os.fspath(path), request.sheet, limit)
    suffix = PurePath(name).suffix.lower()
    if suffix in (".npz", ".mat"):
        variables = (npz_variables if suffix == ".npz" else mat_variables)(data, limit)
        return array_table(variables, request)
    for signature, table in _SIGNATURES.items():
        if re.match(signature, data):
            return table(data, request, limit)
    if _UFF.match(decode(data[:2048])):
        return instruments.uff_table(data, request)
    if suffix in (".xlsx", ".xlsm"):
        return _workbook_table(workbook(data, request, limit), request)
    if data.startswith(_BINARY):
        raise DataError(_UNKNOWN)
    text = Text(data, request)
    del data
    if text.binary:
        raise DataError(_UNKNOWN)
    if request.wrapped:
        return wrapped_table(text, request)
    return _table(text, find_heading(text, request), request)


def _workbook_table(sheets: dict[str, Sheet], request: Request) -> Table:
    """The table in the one sheet that has the model's columns, or else in the closest."""
    if request.wrapped:
        raise DataError(f"{option('wrapped', True)} is for text. Save the sheet as .csv.")
    headings: dict[str, Heading] = {}
    refusals = []
    for name, sheet in sheets.items():
        try:
            headings[name] = find_heading(sheet, request)
        except DataError as refusal:  # a sheet of notes has no table
            refusals.append(refusal)
    if not headings:
        raise refusals[0]
    most = max(heading.matched for heading in headings.values())
    best = [name for name, heading in headings.items() if heading.matched == most]
    if len(best) > 1 and most in (0, len(request.signals)):
        raise DataError(
            f"The sheets {', '.join(map(repr, best))} could each hold the record. Choose one with "
            f"{option('sheet')}."
        )
    return _table(sheets[best[0]], headings[best[0]], request)


def _table(sheet: Sheet, heading: Heading, request: Request) -> Table:
    return stacked_table(sheet, heading, request) or sheet_table(sheet, heading, request)
