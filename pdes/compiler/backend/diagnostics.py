"""One cause and one place, out of the pages that Numba writes when it cannot compile.

Numba retries a failed call as it learns more types, and wraps the messages many times over. So a
cause travels as a short token in the message, and is looked up again at the far end.
"""

import re
from dataclasses import dataclass, replace
from typing import NoReturn

from numba.core.errors import TypingError

from pdes.compiler.lp_checks import PLAIN_WAY_OUT, located

_WAY_OUT = f"Keep to numbers, math and the pdes types, {PLAIN_WAY_OUT}."
_AS_ARRAY = "NumPy takes a pdes container as np.array(list(container))."
_CANNOT = f"{{}} cannot be compiled. {_WAY_OUT}"
COMPILED_CAUSE = "in compiled code an interrupt's cause is an int or an IntEnum"
UNFIT_CALL = f"this call cannot be compiled with these arguments. {_AS_ARRAY} {_WAY_OUT}"


@dataclass(frozen=True)
class Cause:
    text: str
    place: tuple[str, int] | None = None

    def __str__(self) -> str:
        return located(*self.place, self.text) if self.place else self.text

    def at(self, file: str, line: int) -> "Cause":
        return self if self.place else replace(self, place=(file, line))


_CAUSES: list[Cause] = []


def reject(cause: Cause | str, location: object = None) -> NoReturn:
    _CAUSES.append(Cause(cause) if isinstance(cause, str) else cause)
    raise TypingError(f"<cause:{len(_CAUSES) - 1}>", loc=location)


def unsupported(what: str, location: object = None) -> NoReturn:
    reject(f"{what} cannot be compiled. {_WAY_OUT}", location)


# A pattern in Numba's message, and what to say instead. The first that matches is used.
_TRANSLATIONS = {
    r"name 'format'|attribute 'format' of|>>> mod\((?:unicode|Literal\[str)": (
        "text is compiled only as an f-string written inside ctx.log(...) or an exception."
    ),
    r">>> (?:set|del)item\((?:Uni)?Tuple|'(?:append|pop|remove)' of type (?:Uni)?Tuple": (
        "a tuple cannot be changed, nor can a list that is a global or a class's constant. "
        "State belongs in a field, such as a pdes.Array."
    ),
    r">>> \w+\((?:[^()]*, )?Level[,)]": "a Level is not a number. Read its .value.",
    r">>> \w+\((?:[^()]*, )?Counter[,)]": "a Counter is not a number. Read its .total.",
    r"attribute '_event' of": (
        "this is not an event. After the delay, pass Class.method uncalled, then its arguments."
    ),
    r"attribute 'add' of type \w*iter": "a set comprehension cannot be compiled. Write set(...).",
    r"attribute 'name' of type \w*Enum": "compiled code has no strings. Log the member itself.",
    r"Invalid use of (float64|int64|bool) with": "this calls a value of type {}. Leave out the ().",
    r"Cannot unify (\w+\.\w+) and (\w+\.\w+) for": (
        "compiled code cannot choose between {} and {} as values. Write the call in each branch "
        "of an if statement."
    ),
    r"Cannot unify (?:bool and )?(?:Queue|Array|Map|PriorityQueue)\[[^]]+] (?:and bool )?for": (
        "this is sometimes a container and sometimes a bool. Write len(container) > 0."
    ),
    r"(?:Untyped global|NameError:) name '([\w.]+)'": _CANNOT,
    r"Use of unsupported NumPy function '([\w.]+)'": _CANNOT,
    r"yield in a closure": "a generator cannot be compiled here. Use [a list] or a loop.",
    r">>> getitem\(Tuple": (
        "a tuple or list that a variable indexes holds one type: write 1.0, not 1."
    ),
    r">>> ((?:mean|std|var|median|sum|array|asarray)\((?:Queue|Array|Table)\[.*)": (
        f"{{}} cannot be compiled. {_AS_ARRAY}"
    ),
    r">>> (?:eq|ne)\((?:int64, (?:Worded|Enum)\S+|(?:Worded|Enum)\S+, int64)\)": (
        f"only a member of an IntEnum can equal an int, and {COMPILED_CAUSE}."
    ),
    r"found for signature:\s*>>> (.*)": _CANNOT,
    r"Unknown attribute '(\w+)' of type (\S+)": "there is no attribute {} of a {}. " + _WAY_OUT,
    r"Cannot unify (.+?) and (.+?) for '([A-Za-z]\w*)": (
        "a variable keeps one type in compiled code, but {2} is both {0} and {1}. " + _WAY_OUT
    ),
    r"Cannot unify (.+?) and (.+?) for '": (
        "a variable keeps one type in compiled code, but this one is both {} and {}. " + _WAY_OUT
    ),
    r"Can't unify return type from the following types: (.*)": "this returns both {}. " + _WAY_OUT,
    r"unsupported opcode \(IMPORT_": "an import belongs at the top of the module.",
    r"unsupported opcode \((?:STORE_GLOBAL|STORE_DEREF)": "state belongs in a field.",
    r"Use of unknown opcode|unsupported opcode": f"this cannot be compiled. {_WAY_OUT}",
}


def cause_of(error: Exception) -> Cause:
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    if token := re.search(r"<cause:(\d+)>", text):
        return _CAUSES[int(token[1])]
    for pattern, template in _TRANSLATIONS.items():
        if match := re.search(pattern, text):
            return Cause(template.format(*map(_plain_names, match.groups())))
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    first = next((line for line in lines if not line.startswith("Failed in")), type(error).__name__)
    return Cause(f"this cannot be compiled ({_plain_names(first)[:200]}). {_WAY_OUT}")


def _plain_names(text: str) -> str:
    text = re.sub(r"Literal\[(\w+)\]\([^()]*\)", r"\1", text)
    text = re.sub(r"#\d+", "", text)
    text = re.sub(r"\w*Enum<int64>\((\w+)\)", r"\1", text)
    return re.sub(r"\b(int|float)64\b", r"\1", text).replace("unicode_type", "str")
