"""Bytes on disk: reading and unpacking within a limit, decoding, and writing all or nothing."""

import codecs
import contextlib
import importlib
import io
import os
import re
import secrets
import shutil
import unicodedata
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, BinaryIO

from jaxuise.errors import JaxuiseError, suggestion
from jaxuise.io.messages import damage, option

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
_PACKERS = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY&SY": "bz2", rb"\xfd7zXZ\0": "lzma"}
_HEAD = 2**18  # bytes in which the names of the columns are looked for


@contextlib.contextmanager
def blamed(path: PathLike, error: type[JaxuiseError]) -> Iterator[None]:
    """Turn the library's errors into `error`, with the file's name in front."""
    try:
        yield
    except JaxuiseError as cause:
        raise error(f"{os.fspath(path)}: {cause}") from None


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
    with open(path, "rb") as file:
        require_size(os.fstat(file.fileno()).st_size, limit)
        return _read(file, limit, "The file has at least")


def _read(file: IO[bytes], limit: int, what: str) -> bytes:
    whole = io.BytesIO()
    while piece := file.read(2**20):
        whole.write(piece)
        require_size(whole.tell(), limit, what)
    if not whole.tell():
        raise JaxuiseError("The file is empty. Save or export it again.")
    return whole.getvalue()


def unpacked(data: bytes, name: str, member: str | None, limit: int) -> tuple[bytes, str]:
    """What a compressed file holds, and its name. Any other file comes back as it is."""
    what = "Unpacked, the file has at least"
    for signature, packer in _PACKERS.items():
        if re.match(signature, data):
            with damage(f"a {packer} file"):
                file = importlib.import_module(packer).open(io.BytesIO(data))
                return _read(file, limit, what), re.sub(r"(?i)\.(gz|bz2|xz)$", "", name)
    if not name.lower().endswith(".zip"):
        return data, name
    with damage("a zip archive"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [n for n in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", n)]
        if len(names) != 1 and member not in names:
            raise JaxuiseError(
                f"The archive holds {len(names)} files. Name one with {option('sheet')}. "
                f"{suggestion(member or '', names[:40])}"
            )
        name = member if member in names else names[0]
        return _read(archive.open(name), limit, what), name


def require_archive(data: bytes, limit: int, kind: str) -> None:
    """Check a zip archive's unpacked size before anything is unpacked."""
    with damage(kind):
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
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
    return text.replace("\r", "\n")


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
