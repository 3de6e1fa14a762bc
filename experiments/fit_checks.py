"""How often `pdes fit` sees a varying rate, a shift and a true family, and how often it errs.

python -m experiments.fit_checks [SAMPLES]
"""

import sys
from collections.abc import Callable

import numpy as np

import pdes
from pdes.analysis.warmup import Floats
from pdes.fitting.rate_change import level_changes

Draw = Callable[[np.random.Generator], Floats]
_SEED = 900_000


def at_rates(rates: list[int] | Floats) -> Draw:
    """Gaps of a Poisson process that has each rate for one unit of time."""

    def draw(rng: np.random.Generator) -> Floats:
        starts = np.repeat(np.arange(len(rates)), rng.poisson(rates))
        return np.diff(np.sort(starts + rng.random(len(starts))))

    return draw


SERIES: dict[str, Draw] = {
    "rate of 10 to 30 an hour, for 16 hours": at_rates([10, 20, 30, 30, 20, 10, 20, 20] * 2),
    "exponential": lambda rng: rng.exponential(1, 320),
    "lognormal, cv 3": lambda rng: rng.lognormal(0, 1.52, 320),
    "Erlang-4": lambda rng: rng.gamma(4, 1, 320),
}
SLIGHT_CHANGES: dict[str, Draw] = {
    "five cycles of 35% either way": at_rates(2 + 0.7 * np.sin(np.arange(160) * np.pi / 16)),
    "one hour of 42 among 15 of 19": at_rates([19] * 9 + [42] + [19] * 6),
    "one step, from 130 to 190": at_rates([130, 190]),
}
TRUE_FAMILIES: dict[str, tuple[Draw, str | None]] = {
    "seconds over 60": (lambda rng: rng.exponential(10, 1000).round() / 60, None),
    "the same, to 3 decimals": (lambda r: (r.exponential(10, 1000).round() / 60).round(3), None),
    "gaps of rounded times": (lambda r: np.diff(r.exponential(1, 1001).cumsum().round(1)), None),
    "rounded to its mean": (lambda rng: rng.exponential(1, 1000).round(), None),
    "timestamps rounded to a gap": (lambda r: r.exponential(1, 1001).cumsum() // 1, "timestamps"),
}


def show_alarms(series: dict[str, Draw], rng: np.random.Generator, samples: int) -> None:
    for label, draw in series.items():
        seen = np.mean([level_changes(draw(rng)) for _ in range(4 * samples)])
        print(f"varying rate reported, {label}: {seen:.1%}", flush=True)


def main(samples: int) -> None:
    rng = np.random.default_rng(_SEED)
    show_alarms(SLIGHT_CHANGES, np.random.default_rng(_SEED + 1), samples)
    show_alarms(SERIES, rng, samples)
    for label, (draw, kind) in TRUE_FAMILIES.items():
        fits = [pdes.fit(draw(rng), kind=kind).to_json()["fits"] for _ in range(samples)]
        rows = [each for found in fits for each in found if each["name"] == "exponential"]
        rejected = np.mean([each["p_value"] < 0.05 for each in rows])
        print(f"exponential rejected, {label}: {rejected:.1%}", flush=True)
    for n in (30, 100):
        found = [pdes.fit(2 + rng.exponential(3, n)) for _ in range(samples)]
        shifted = np.mean(["shift" in each.best for each in found])
        pareto = np.mean(["pareto" in each.best and not each.warnings for each in found])
        print(f"2 + exponential, n = {n}: shifted {shifted:.1%}, unwarned Pareto {pareto:.1%}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
