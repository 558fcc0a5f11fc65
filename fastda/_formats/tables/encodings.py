"""Text as editors and spreadsheets save it.

A table that is not Unicode is read as Windows-1252, unless the user states its encoding.
"""

import codecs
from pathlib import Path

_MARKS = (  # UTF-32 first: its mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def legacy(raw: bytes) -> str:
    """Decode as Windows-1252, with Latin-1 for the five bytes that it leaves undefined."""
    table = "".join(bytes([n]).decode("cp1252", "ignore") or chr(n) for n in range(256))
    return codecs.charmap_decode(raw, "strict", table)[0]  # type: ignore[arg-type]


def read_utf8(path: Path, any_code_page: bool = False, stated: str | None = None) -> bytes:
    """The file recoded to UTF-8 with plain newlines, by its byte-order mark or as `stated`."""
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), stated or "utf-8")
    if encoding == "utf-8" and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    if encoding != "utf-8" or not raw.isascii():
        try:
            raw = raw.decode(encoding).encode()
        except UnicodeDecodeError as error:
            if encoding != "utf-8" or stated or not any_code_page:
                line = raw.count(b"\n", 0, error.start) + 1
                raise ValueError(
                    f"{path}, line {line}: not valid {encoding}; save as UTF-8"
                ) from None
            raw = legacy(raw).encode()
        raw = raw.replace(codecs.BOM_UTF8, b"")
    if b"\r" in raw:
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw.rstrip(b"\x1a")


def read_text(path: Path) -> str:
    return read_utf8(path).decode()
