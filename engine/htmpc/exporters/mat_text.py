"""Text variables of a MAT-file, in UTF-16 as MATLAB writes them.

SciPy writes UTF-8 but counts characters, so Octave cuts such text short and MATLAB may refuse it.
"""

import struct
import sys
from collections.abc import Sequence

_INT8, _INT32, _UINT32, _MATRIX, _UTF16, _UTF32 = 1, 5, 6, 14, 17, 18
_CELL_CLASS, _CHAR_CLASS = 1, 4
_ORDER = "le" if sys.byteorder == "little" else "be"
"""SciPy, which writes the file's header, uses this machine's byte order."""


def text_variable(name: str, value: str | Sequence[str]) -> bytes:
    """One variable to append to a MAT-file: a row of characters, or a column cell of them."""
    if not isinstance(value, str):
        return _matrix(name, _CELL_CLASS, (len(value), 1), b"".join(text_variable("", item) for item in value))
    # Readers disagree on the length of a surrogate pair, so text that needs one goes in UTF-32.
    kind, codec = (_UTF32, "utf-32") if max(value, default="") > "\uffff" else (_UTF16, "utf-16")
    characters = _element(kind, value.encode(f"{codec}-{_ORDER}"))
    return _matrix(name, _CHAR_CLASS, (min(len(value), 1), len(value)), characters)


def _matrix(name: str, array_class: int, shape: tuple[int, int], content: bytes) -> bytes:
    flags, sizes = struct.pack("=II", array_class, 0), struct.pack("=ii", *shape)
    header = _element(_UINT32, flags) + _element(_INT32, sizes) + _element(_INT8, name.encode())
    return _element(_MATRIX, header + content)


def _element(kind: int, content: bytes) -> bytes:
    return struct.pack("=II", kind, len(content)) + content + bytes(-len(content) % 8)
