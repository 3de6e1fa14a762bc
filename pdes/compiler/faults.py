"""How an exception gets out of native code.

Like C's errno, there is one record for the process. Native code runs with the GIL held, and fills
the record only on its way out, so each exception is read before another can be raised.
"""

import builtins
import ctypes
import pickle

from pdes.compiler.row_formats import form_at, parsed, render

SYMBOL = "pdes_fault"
MAX_VALUES = 64


class Fault(ctypes.Structure):
    _fields_ = (
        ("site", ctypes.c_char_p),  # "file:line" in the modeller's innermost function.
        ("form", ctypes.c_void_p),  # Set by a `raise` statement.
        ("numba", ctypes.c_void_p),  # Set by Numba's own checks, such as for division by zero.
        ("depth", ctypes.c_int64),  # Of recursive calls.
        ("values", ctypes.c_int64 * MAX_VALUES),
    )


class _NumbaException(ctypes.Structure):
    _fields_ = (("pickled", ctypes.c_void_p), ("size", ctypes.c_int32))


RECORD = Fault()


def exception_in(fault: Fault) -> Exception:
    """Rebuild an exception. If the modeller's code raised it, its `site` is a file and line."""
    error: Exception = RuntimeError("compiled code failed and gave no reason")
    if fault.form:
        form = parsed(form_at(fault.form))
        cls = getattr(builtins, form["class"], None) or type(form["class"], (Exception,), {})
        error = cls(render(form, bytes(fault.values)))
    elif fault.numba:
        info = _NumbaException.from_address(fault.numba)
        cls, arguments, _ = pickle.loads(ctypes.string_at(info.pickled, info.size))
        error = cls(*(part for part in arguments or () if isinstance(part, str | int | float)))
    if fault.site:
        file, _, line = fault.site.decode().rpartition(":")
        error.site = file, int(line)  # type: ignore[attr-defined]
    return error


def raise_fault() -> None:
    fault = Fault.from_buffer_copy(RECORD)
    ctypes.memset(ctypes.addressof(RECORD), 0, ctypes.sizeof(Fault))
    raise exception_in(fault)
