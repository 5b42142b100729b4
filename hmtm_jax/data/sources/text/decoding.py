"""From the bytes of a text file, perhaps compressed, to UTF-8."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import mmap
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from hmtm_jax.data.limits import limit_in_bytes, size_text
from hmtm_jax.data.notes import Notes, option, quoted, some
from hmtm_jax.errors import InputError

Text = bytes | mmap.mmap

MAPPED_BYTES = 1 << 24  # a larger file is mapped into memory, and copied only if it has to change
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
# The UTF-32 marks come first, because one of them starts with a UTF-16 mark.
_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
    codecs.BOM_UTF8: "UTF-8",
}


def holds(data: Text, part: bytes) -> bool:
    return data.find(part, 0) >= 0


def file_bytes(path: Path, max_gb: float | None) -> Text:
    """The file's content, unpacked if it is gzip, bzip2, xz or a zip of one file."""
    limit = limit_in_bytes(max_gb)
    too_large = InputError(
        f"{path.name} holds more than the limit of {size_text(limit)}. Keep only the rows and columns "
        f"that you need, or raise {option('max_gb')}."
    )
    if (size := path.stat().st_size) > limit:
        raise too_large
    with path.open("rb") as file:
        data: Text | None = None
        if size > MAPPED_BYTES:
            with contextlib.suppress(OSError):  # some network drives cannot map
                data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        data = data or file.read()
    if (stream := _unpacking_stream(data, path)) is None:
        return data
    unpacked = io.BytesIO()
    with stream:
        while piece := stream.read(1 << 24):
            unpacked.write(piece)
            if unpacked.tell() > limit:
                raise too_large
    return unpacked.getvalue()


def _unpacking_stream(data: Text, path: Path) -> Any:
    for magic, opener in _COMPRESSIONS.items():
        if data[:8].startswith(magic):
            return opener(io.BytesIO(data))
    if data[:4] != b"PK\x03\x04":
        return None
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
    if len(members) != 1:
        raise InputError(
            f"{path.name} is an archive of several files ({some(members)}). Unpack it, and give the folder "
            "or one file or, if it is a workbook or a NumPy archive, give it the extension .xlsx or .npz."
        )
    return archive.open(members[0])


def to_utf8(data: Text, encoding: str | None, notes: Notes) -> Text:
    """UTF-8 without a byte-order mark, in which every line ends with LF or CRLF."""
    encoding = encoding or _marked_encoding(data[:1000])
    if encoding is not None:
        data = _decode(data[:], encoding).encode()
        notes.add(f"The text was read as {encoding}.")
    elif not _is_utf8(data):
        data = _unmarked_to_utf8(data[:], notes)
    while data[:3] == codecs.BOM_UTF8:
        data = data[3:]
    if re.search(rb"[\x00-\x08]", data[:4096].replace(b"\x01", b"")):
        raise InputError(
            "The file is not text, and its extension names no other format that can be read. Use .xlsx, "
            f".parquet, .dta, .npy, .npz, .mat, .nc, .rda or .rds, or give {option('encoding')} if it is "
            "text."
        )
    if holds(data, b"\r") and re.search(rb"\r(?!\n)", data):
        data = re.sub(rb"\r+\n|\r", b"\n", data)
    return data[:-1] if data[-1:] == b"\x1a" else data


def _is_utf8(data: Text) -> bool:
    offsets = pa.py_buffer(np.array([0, len(data)], np.int64))
    try:
        pa.Array.from_buffers(pa.large_string(), 1, [None, offsets, pa.py_buffer(data)]).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "UTF-16-BE" if even > odd else "UTF-16-LE"
    return None


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise InputError(
            f"There is no text encoding named {quoted(encoding)}. Try utf-8 or cp1252."
        ) from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, errors="replace").count("\n") + 1
        raise InputError(
            f"In line {line} the text is not valid {encoding}. Name its encoding with {option('encoding')}."
        ) from None


def _unmarked_to_utf8(data: bytes, notes: Notes) -> bytes:
    try:
        data.decode()
    except UnicodeDecodeError as error:
        if b"\x00" in data[:4096]:
            return data
        line = data.count(b"\n", 0, error.start) + 1
        if not data[: error.start].isascii() or re.search(rb"\xc3[\x80-\xbf]", data):
            raise InputError(
                f"In line {line} the text is not UTF-8, though other parts are. Save the file in one "
                f"encoding, or name it with {option('encoding')}."
            ) from None
        text = _decode(data, "Windows-1252")
        example = text[max(text.rfind("\n", 0, error.start) + 1, error.start - 30) : error.start + 25]
        notes.warn(
            f"The text is not UTF-8 and was read as Windows-1252, which gives "
            f"{quoted(example.splitlines()[0])} in line {line}. If that is wrong, give {option('encoding')}."
        )
        return text.encode()
    return data
