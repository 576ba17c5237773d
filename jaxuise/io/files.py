"""Bytes on disk: reading within a limit, decoding text, and writing all or nothing."""

import codecs
import contextlib
import io
import os
import re
import secrets
import shutil
import unicodedata
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from jaxuise.errors import JaxuiseError

PathLike = str | os.PathLike[str]

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 932, 936, 949, 950)
_HEAD = 2**18  # bytes in which the names of the columns are looked for


@contextlib.contextmanager
def blamed(path: PathLike, error: type[JaxuiseError]) -> Iterator[None]:
    """Turn the library's errors into `error`, with the file's name in front."""
    try:
        yield
    except JaxuiseError as cause:
        raise error(f"{os.fspath(path)}: {cause}") from None


def option(name: str) -> str:
    """How a message names an option of `read_record`, which is also one of the command line."""
    return f"--{name.replace('_', '-')} ({name}= in Python)"


def folded(name: str) -> str:
    """A name without its letter case, stray spaces and choice of Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def require_size(size: int, limit: int, what: str = "The file has") -> None:
    if size > limit:
        raise JaxuiseError(
            f"{what} {size / 2**20:,.0f} MiB, and the limit is {limit // 2**20:,} MiB. "
            "Split it, or pass the arrays directly in Python."
        )


def read_bytes(path: PathLike, limit: int) -> bytes:
    """The whole file. It may be a pipe, whose size is known only once it has been read."""
    pieces: list[bytes] = []
    with open(path, "rb") as file:
        require_size(os.fstat(file.fileno()).st_size, limit)
        while piece := file.read(2**24):
            pieces.append(piece)
            require_size(sum(map(len, pieces)), limit, "The file has at least")
    if not pieces:
        raise JaxuiseError("The file is empty. Save or export it again.")
    return b"".join(pieces)


def require_archive(data: bytes, limit: int, kind: str) -> None:
    """Check a zip archive's unpacked size before anything is unpacked."""
    try:
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise JaxuiseError(
            f"This is not {kind}, or it is damaged. Save it again, or correct its extension."
        ) from None
    require_size(sum(member.file_size for member in members), limit, "Unpacked, the file has")


def decode(data: bytes, names: Sequence[str] = ()) -> str:
    """The text, with \\n for every kind of line end.

    A file does not say which Windows code page it uses. Numbers are the same in all of them, so
    the page taken is one in which `names` are found. Without names, or without such a page, each
    byte that is not UTF-8 becomes U+FFFD.
    """
    text = data.decode(_encoding(data, names), errors="replace")
    text = text.rstrip("\0\x1a")  # loggers pad their files, and DOS ends them with Ctrl-Z
    if "\n" in text:
        text = re.sub("\r\r?\n", "\n", text)
    text = text.replace("\r", "\n")
    if (zero := text.find("\0")) >= 0:
        row = text.count("\n", 0, zero) + 1
        raise JaxuiseError(
            f"This is not a text file, or it is damaged: row {row} holds a zero byte. Delete it, "
            "export the file again, or correct its extension."
        )
    return text


def _encoding(data: bytes, names: Sequence[str]) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:_HEAD].rstrip(b"\0")
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 5 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data)
    except UnicodeDecodeError:
        for page in _CODE_PAGES if names else ():
            text = folded(head.decode(f"cp{page}", errors="replace"))
            if all(folded(name) in text for name in names if not name.isascii()):
                return f"cp{page}"
    return "utf-8"


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once all of it has been written."""
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device cannot be replaced
        with open(path, "wb") as file:
            yield file
        return
    target = Path(path).resolve()
    draft = target.with_name(f".jaxuise-{secrets.token_hex(6)}.part")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as cause:
        raise OSError(cause.errno, cause.strerror or str(cause), os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
