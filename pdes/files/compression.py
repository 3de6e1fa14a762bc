"""Files compressed with gzip, bzip2 or xz."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pdes.errors import InputError

_SUFFIXES = (".gz", ".bz2", ".xz")

# By signature and not by suffix, since a browser may unpack a download and keep its name.
_OPENERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_TAR_MARK, _TAR_MARK_AT = (b"ustar\0", b"ustar  \0"), 257
_BYTES_AT_A_TIME = 2**24


def format_suffix(name: str | Path) -> str:
    """Return the suffix that a file would have once unpacked, in lower case."""
    path = Path(Path(name).name.lower())
    return Path(path.stem).suffix if path.suffix in _SUFFIXES else path.suffix


def unpacked(data: bytes, name: str, limit: int) -> bytes:
    """Return a file's contents, unpacked if they are compressed, up to `limit` bytes."""
    opener = next((each for mark, each in _OPENERS.items() if re.match(mark, data)), None)
    if opener is None:
        return data
    contents = io.BytesIO()
    try:
        with opener(io.BytesIO(data)) as stream:
            while contents.write(stream.read(_BYTES_AT_A_TIME)):
                if contents.tell() > limit:
                    raise InputError(
                        f"{name}: unpacked, it is larger than the limit of {limit // 2**20} MiB."
                    )
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{name}: the compressed file is damaged or cut short: {error}.") from None
    data = contents.getvalue()
    if data.startswith(_TAR_MARK, _TAR_MARK_AT):
        raise InputError(f"{name}: this is a tar archive. Unpack it, and give the file in it.")
    return data
