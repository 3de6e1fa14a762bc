"""Generated programs in the styles that people write: mixes of ways to draw and to keep state."""

import random
from pathlib import Path
from typing import NamedTuple


class Piece(NamedTuple):
    top: str  # Module-level code.
    body: str  # Lines of a function of `rng`, `level` and `backlog`, which leave `value`.
    module: str = ""  # The text of a module that nothing has imported when the study starts.


# Each `@` becomes a number of the piece's own, and each `%` an `@`.
DRAWS = [
    Piece("", "value = rng.random()"),
    Piece("import random", "value = random.gauss(0, 1)"),
    Piece("from random import expovariate, random as u@", "value = expovariate(1) + u@()"),
    Piece("from numpy.random import normal", "value = normal()"),
    Piece("import numpy as np\nG@ = np.random.default_rng(7)", "value = G@.random()"),
    Piece("import numpy as np\nG@ = np.random.default_rng()", "value = G@.spawn(1)[0].random()"),
    Piece("import numpy as np\ndraw@ = np.random.RandomState(3).normal", "value = draw@()"),
    Piece(
        "import random\nclass S@:\n    by = {'a': [random.Random(1)]}",
        "value = S@.by['a'][0].random()",
    ),
    Piece(
        "import random\ndef make@(r):\n    return lambda: r.random()\nd@ = make@(random.Random())",
        "value = d@()",
    ),
    Piece("", "import late@\nvalue = late@.G.random()", "import random\nG = random.Random(5)"),
    Piece("from pdes import smpl", "smpl.smpl(0, 'm')\nvalue = smpl.expntl(1.0)"),
]  # fmt: skip
STATE = [
    Piece("MEAN@ = 1\ndef mean@(): return MEAN@", "global MEAN@\nMEAN@ = level\nvalue = mean@()"),
    Piece("RATE@ = 1.5", "global RATE@\nRATE@ *= level\nvalue = RATE@"),
    Piece("class g@:\n    beds = 5", "if level == 3:\n    g@.beds = 9\nvalue = g@.beds"),
    Piece("C@ = {'a': {'b': 1}}", "if level == 3:\n    C@['a']['b'] = 7\nvalue = C@['a']['b']"),
    Piece("import numpy as np\nA@ = np.ones(3)", "A@[1] += level\nvalue = A@.sum()"),
    Piece("N@, LOG@ = 0, []", "global N@\nN@ += 1\nLOG@.append(level)\nvalue = N@ + sum(LOG@)"),
    Piece("class P@:\n    __slots__ = ['a']\np@ = P@()\np@.a = 1", "p@.a += level\nvalue = p@.a"),
    Piece("T@ = None", "global T@\nif T@ is None:\n    T@ = [level]\nvalue = T@[0]"),
    Piece(
        "import functools\nK@ = 1\n%functools.cache\ndef cost@(): return 10 * K@",
        "global K@\nif level == 3:\n    K@ = level\nvalue = cost@()",
    ),
    Piece("", "backlog[0].pop()\nvalue = len(backlog[0])"),
    Piece("", "import late@\nlate@.X += level\nvalue = late@.X", "X = 1"),
    Piece(
        "import conf@",
        "conf@.X = level\nimport late@\nvalue = late@.X",
        "from conf@ import X",
    ),
    Piece("import threading\nL@ = threading.Lock()", "with L@:\n    value = level"),
]  # fmt: skip
LEVELS = [2, 3, 4]


def write_program(folder: Path, pieces: list[Piece], choice: random.Random) -> None:
    """Write `trial.py`, whose `trial` has a metric for each piece, and the modules that it uses."""
    files = {"trial": "import time\n", "town/__init__": ""}
    calls = []
    for number, piece in enumerate(pieces):
        top, body, late = (text.replace("@", str(number)).replace("%", "@") for text in piece)
        homes = ["helper", "town.shop"] + ["trial"] * ("Lock" not in top)
        home = choice.choice(homes)
        lines = "".join(f"    {line}\n" for line in [*body.splitlines(), "return value"])
        path = home.replace(".", "/")
        files[path] = f"{files.get(path, '')}{top}\ndef part{number}(rng, level, backlog):\n{lines}"
        files |= {f"late{number}": late, f"conf{number}": "X = 0"} if late else {}
        call, inside = f"part{number}(rng, level, backlog)", ""
        if home != "trial":
            statement, prefix = choice.choice(
                [(f"import {home}", f"{home}."), (f"from {home} import part{number}", "")]
            )
            call = prefix + call
            if choice.random() < 0.3 and "from" in statement:
                inside = f"    {statement}\n"
            else:
                files["trial"] += f"{statement}\n"
        calls.append(f"{inside}    found['m{number}'] = {call}\n")
    files["trial"] += "def trial(rng, level, backlog):\n    found = {}\n    time.sleep(0.002)\n"
    files["trial"] += "".join(calls) + "    return found\n"
    for path, text in files.items():
        (file := folder / f"{path}.py").parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)


def generate(folder: Path, seed: int) -> int:
    """Write a program with most of the pieces, and return how many, the first, are draws."""
    choice = random.Random(seed)
    draws = choice.sample(DRAWS, len(DRAWS) - 1)
    write_program(folder, draws + choice.sample(STATE, choice.randint(6, len(STATE))), choice)
    return len(draws)
