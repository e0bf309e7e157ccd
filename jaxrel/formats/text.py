"""Read text files as people save them."""

import codecs
import gzip
import io
import lzma
import os
import tomllib
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from jaxrel.core.errors import ConfigError, LimitError
from jaxrel.core.limits import MAX_CONFIG_BYTES, MAX_FILE_BYTES
from jaxrel.formats.typo_hints import mend_of_toml

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Attachment(NamedTuple):
    """A file that a config names, read once so that it travels with the config."""

    path: str
    content: bytes


def read_bytes(path: str | Path, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe or a device has no size, and may have no end.
            content = b"" if size > limit else file.read(size or min(limit, MAX_CONFIG_BYTES) + 1)
    except (OSError, ValueError) as error:
        raise ConfigError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    if size > limit or (not size and len(content) > MAX_CONFIG_BYTES):
        raise LimitError(f"{path} is larger than the limit of {(limit if size else MAX_CONFIG_BYTES) // 10**6:,} MB")
    return content


def unpacked(content: bytes, path: str, limit: int) -> bytes:
    """The content of a .gz or .xz file, and any other as it is."""
    if not content.startswith((b"\x1f\x8b", b"\xfd7zXZ\0")):
        return content
    packed = io.BytesIO(content)
    try:
        with gzip.GzipFile(fileobj=packed) if content[0] == 0x1F else lzma.LZMAFile(packed) as file:
            whole = bytearray()
            while len(whole) <= limit and (piece := file.read(2**24)):
                whole += piece
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise ConfigError(f"{path} cannot be unpacked, as it is damaged or truncated: {error}") from None
    if len(whole) > limit:
        raise LimitError(f"{path}, unpacked, is larger than the limit of {limit // 10**6:,} MB")
    return bytes(whole)


def decode(content: bytes, path: str | Path) -> str:
    """Text with plain line ends, from UTF-8, UTF-16, UTF-32 or a Windows code page."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) // 10:
        encoding = "utf-16-be" if content[:200:2].count(0) > content[1:200:2].count(0) else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Code pages agree on keys and numbers; only comments and labels could come out with other letters.
        text = "\0" if encoding else content.decode("cp1252", errors="replace")
    if "\0" in text or content.startswith(b"PK\3\4"):
        raise ConfigError(f"{path} is not a text file, or is cut short; save it as UTF-8 text")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, MAX_CONFIG_BYTES), path)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ConfigError(f"{path}: not valid TOML: it is nested too deeply") from None
    except ValueError as error:
        raise ConfigError(f"{path}: not valid TOML: {error}{mend_of_toml(text, error)}") from None
