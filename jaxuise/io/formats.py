"""The four spellings of a model file, to and from one dictionary of keys and values."""

import io
import json
import re
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from jaxuise.errors import ModelError
from jaxuise.io.files import PathLike, decode, require_size
from jaxuise.io.variables import mat_variables, npz_variables

EXTENSIONS = (".toml", ".json", ".npz", ".mat")
MAX_BYTES = 2**28

Document = dict[str, Any]


def extension(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in EXTENSIONS:
        raise ModelError("A model file's name ends in .toml, .json, .npz or .mat.")
    return suffix


def parse(data: bytes, suffix: str) -> Document:
    if suffix == ".npz":
        return npz_variables(data, MAX_BYTES)
    if suffix == ".mat":
        return mat_variables(data, MAX_BYTES)
    text = decode(data)
    if "\0" in text:
        raise ModelError("This is not a text file. Save it again, or correct its extension.")
    document = _toml(text) if suffix == ".toml" else from_json(text)
    if not isinstance(document, dict):
        raise ModelError('A JSON model is one object, such as {"A": [[1]], ...}.')
    return document


def _toml(text: str) -> Document:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as cause:
        place = re.search(r"at line (\d+)", str(cause))
        raise _syntax_error("TOML", cause, text, int(place[1]) if place else 0) from None


def from_json(text: str) -> Any:
    def once(pairs: list[tuple[str, Any]]) -> Document:
        table: Document = {}
        for key, value in pairs:
            if key in table:
                raise ModelError(f"The key {key!r} is given twice. Keep one.")
            table[key] = value
        return table

    try:
        return json.loads(text, object_pairs_hook=once)
    except ModelError:
        raise
    except (ValueError, RecursionError) as cause:
        raise _syntax_error("JSON", cause, text, getattr(cause, "lineno", 0)) from None


def _syntax_error(kind: str, cause: Exception, text: str, number: int) -> ModelError:
    line = text.split("\n", number)[number - 1].strip(" \t") if number else ""
    shown = f" The line is {line[:60]!r}." if line else ""
    if line.startswith("```"):
        shown += " Remove the code fence."
    elif "\ufffd" in line:
        shown += " Save the file as UTF-8."
    elif re.search("[\xa0“”‘’−]", line):
        shown += " Retype its no-break spaces, curly quotes or minus signs as plain ones."
    elif kind == "JSON" and re.match(r"//|/\*|#", line):
        shown += " JSON has no comments: remove it, or use TOML."
    elif kind == "JSON" and re.search(r",\s*[\]}]", text):
        shown += " Remove the comma before a closing bracket."
    elif re.search(r"\[[^\]\"]*(;|\d +[-\d])", line):
        shown += " Write a matrix as [[1, 2], [3, 4]]."
    return ModelError(f"This is not valid {kind}: {cause}.{shown}")


def serialise(document: Document, suffix: str) -> bytes:
    """The file's bytes. Every float64 comes back from them as it went in."""
    require_size(
        sum(getattr(v, "nbytes", 0) for v in document.values()), MAX_BYTES, "It would have"
    )
    data = {".toml": _to_toml, ".json": _to_json}.get(suffix, _to_binary)(document, suffix)
    require_size(len(data), MAX_BYTES, "It would have")
    return data


def _inline(value: Any) -> str:
    """Strings, numbers and lists are written alike in JSON and TOML, but for one control code."""
    return json.dumps(value, ensure_ascii=False, allow_nan=False).replace("\x7f", "\\u007f")


def _laid_out(value: Any, margin: str = "") -> str:
    """A matrix with a line for each row, or for each step."""
    if not isinstance(value, np.ndarray):
        return _inline(value)
    line = _inline(value.tolist())
    if value.ndim < 2 or len(line) < 70:
        return line
    rows = ",\n".join(f"{margin}  {_inline(row)}" for row in value.tolist())
    return f"[\n{rows}\n{margin}]"


def _to_json(document: Document, _: str) -> bytes:
    lines = [f'  "{key}": {_laid_out(value, "  ")}' for key, value in document.items()]
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def _to_toml(document: Document, _: str) -> bytes:
    def pair(key: str, value: Any) -> str:
        key = key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _inline(key)
        if isinstance(value, dict):
            return f"{key} = {{ {', '.join(pair(*item) for item in value.items())} }}"
        return f"{key} = {_laid_out(value)}"

    lines = [pair(key, value) for key, value in document.items() if not isinstance(value, dict)]
    for key, table in document.items():
        if isinstance(table, dict):
            lines += ["", f"[{key}]", *(pair(*item) for item in table.items())]
    return ("\n".join(lines) + "\n").encode()


def _to_binary(document: Document, suffix: str) -> bytes:
    # Tables go as JSON text, as a signal's name need not be a valid name for a MATLAB field.
    variables: Document = {k: json.dumps(v) if type(v) is dict else v for k, v in document.items()}
    file = io.BytesIO()
    if suffix == ".npz":
        np.savez(file, **variables)
        return file.getvalue()

    from scipy.io import savemat

    for key, value in variables.items():
        if isinstance(value, list):
            variables[key] = np.array(value, dtype=object)  # a cell array
        elif key == "dt" and np.shape(value) == (1,):
            variables[key] = np.reshape(value, (1, 1, 1))  # 1 x 1 would come back as a number
    savemat(file, variables, oned_as="column")
    return file.getvalue()
