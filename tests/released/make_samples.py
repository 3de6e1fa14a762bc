"""Write the samples of one release, and the answers that it gives, into a folder of that name.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE:tests python -P tests/released/make_samples.py 0.1.0

What is already there is kept. Samples are zip archives, since a checkpoint is mostly headers.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from released import samples
from released.surface import surface

import pdes


class Killed(BaseException):
    pass


def make_checkpoint(name, folder):
    def kill_once_written(now, until, events):
        manifest = folder / "checkpoint.json"
        if manifest.exists() and json.loads(manifest.read_text())["time"] >= time:
            raise Killed

    time, options = samples.CHECKPOINTS[name][2], samples.SEED | {"compile": False}
    model = samples.checkpointed_model(name)
    with suppress(Killed):
        pdes.run(
            model, checkpoint=folder, checkpoint_every=0, progress=kill_once_written, **options
        )
    whole = pdes.run(model, **options)
    assert time <= json.loads((folder / "checkpoint.json").read_text())["time"] < 0.7 * whole.end
    output = samples.output_of(name, whole)
    return {"metrics": whole.metrics, "digest": whole.digest, "output": output}


def make_study(name, folder):
    def kill_at_next_results(event, arguments):
        if event == "os.rename" and Path(arguments[1]).parent == folder / "results":
            raise Killed

    study = samples.STUDIES[name]
    options = {"seed": 1, "workers": 0} | ({} if name == "function" else {"compile": False})
    size = "runs" if study.func is pdes.batch_means else "replications"
    study(out=folder, **options, **{size: study.keywords[size] // 2})
    sys.addaudithook(kill_at_next_results)
    with suppress(Killed):
        study(out=folder, **options)
    for leftover in folder.rglob(".*"):
        leftover.unlink()
    stored, runs = pdes.read_study(folder), samples.runs_of(study(**options))
    assert 0 < len(stored.runs) < len(runs)
    return {"stored": len(stored.runs), "runs": runs}


def make_run(name, folder):
    result = samples.built_in_run(name)
    return {"metrics": result.metrics, "digest": result.digest}


def built_in_names():
    listing = subprocess.check_output([sys.executable, "-P", "-m", "pdes", "models", "--json"])
    return list(json.loads(listing)["models"])


def main(release):
    (home := samples.HERE / release).mkdir(exist_ok=True)
    if not (path := home / "surface.txt").exists():
        path.write_text("".join(f"{line}\n" for line in sorted(surface())))
    for kind, names, make in [
        ("checkpoints", samples.CHECKPOINTS, make_checkpoint),
        ("studies", samples.STUDIES, make_study),
        ("runs", samples.BUILT_IN_RUNS, make_run),
        ("fingerprints", built_in_names(), samples.fingerprints_of),
    ]:
        path = home / f"{kind}.json"
        answers = json.loads(path.read_text()) if path.exists() else {}
        for name in [name for name in names if name not in answers]:
            with tempfile.TemporaryDirectory() as folder:
                answers[name] = make(name, Path(folder))
                if kind in ("checkpoints", "studies"):
                    shutil.make_archive(str(home / kind / name), "zip", folder)
            path.write_text(json.dumps(answers, indent=1) + "\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
