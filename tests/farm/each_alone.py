"""Run a generated program's sweep in every place, and each of its runs in a process of its own.

usage: each_alone.py STYLE SCHEDULER WORKERS..., in the program's folder. It prints JSON.
STYLE is file, cell or module.

A run by itself is a fork of this interpreter before it has read any of the program. Only the
seeding is pdes's, so what is shared with a study is nothing of how runs are sent or kept apart.
"""

import json
import os
import sys

import numpy as np

import pdes
from pdes.farm.isolation.program_state import ProgramState

LEVELS, REPLICATIONS, SEED = [2, 3, 4], 4, 11


def backlog():
    return [list(range(10))]


def as_python_runs_it():
    if style == "cell":  # As in a notebook: in __main__, with no file.
        vars(sys.modules["__main__"]).pop("__file__", None)
        with open("trial.py") as file:
            exec(compile(file.read(), "<cell>", "exec"), globals())
        return globals()["trial"]
    return __import__("trial").trial


def alone(level, replication):
    reader, writer = os.pipe()
    if (child := os.fork()) == 0:
        try:
            sys.path.insert(0, os.getcwd())
            function = as_python_runs_it()
            rng = np.random.default_rng(np.random.SeedSequence(SEED, spawn_key=[replication]))
            state = ProgramState(function)
            with state.running():
                seed = SEED, replication
                found, _ = state.call(lambda _: function(rng, level, backlog()), seed=seed)
            os.write(writer, json.dumps({k: float(v) for k, v in found.items()}).encode())
        finally:
            os._exit(0)
    os.close(writer)
    os.waitpid(child, 0)
    with open(reader) as file:
        return json.load(file)


def swept(model, **place):
    study = pdes.sweep(
        model,
        vary={"level": LEVELS},
        set={"backlog": backlog()},
        replications=REPLICATIONS,
        seed=SEED,
        **place,
    )
    assert not [text for text in study.warnings if "run again" in text or "copies" in text]
    return study.runs.filter(regex=r"^m\d").to_dict("records")


def main(scheduler, *workers):
    answers = {"alone": [alone(level, i) for level in LEVELS for i in range(REPLICATIONS)]}
    model = "trial.py:trial"
    if style != "file":
        sys.path.insert(0, os.getcwd())
        model = as_python_runs_it()
    answers["kept"] = swept(model, scheduler=scheduler)
    answers |= {f"{count} workers": swept(model, workers=int(count)) for count in workers}
    answers["kept, again"] = swept(model, scheduler=scheduler)
    print(json.dumps(answers))


if __name__ == "__main__":
    style = sys.argv[1]
    main(*sys.argv[2:])
