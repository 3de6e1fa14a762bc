"""Generated networks with small whole or decimal times, in which nearly everything ties."""

import math
import random
from fractions import Fraction

from pdes.queueing import Network

TIME_LISTS = ("interarrival", "service", "patience", "uptime", "repair")
TIMES = ("transit", "quantum", "period", "batch_timeout")
LISTS = (*TIME_LISTS, "batch", "size")
TICKS = (Fraction(1), Fraction(1, 10), Fraction(3, 10), Fraction(7, 100), Fraction(1, 3))
DISCIPLINES = (
    *[{}] * 4,
    {"discipline": "lcfs"},
    {"discipline": "lcfs", "preemption": "resume"},
    {"discipline": "priority"},
    {"discipline": "priority"},
    {"discipline": "priority", "preemption": "resume"},
    {"discipline": "priority", "preemption": "restart"},
    {"discipline": "sjf"},
    {"discipline": "srpt"},
    {"discipline": "round-robin"},
    {"discipline": "ps"},
    {"discipline": "ps"},
)
SELECTIONS = ("in-order", "cyclic", "longest-idle", "least-utilized", "priority")
LOAD_RULES = ("shortest-queue", "free-server", "least-wait")
LENGTH = 36


class Generator:
    """Each network has only some of the features, so that each is also met in plain company."""

    def __init__(self, seed, *, without=(), often=False):
        self.rng = rng = random.Random(seed)
        self.tick, self.by_load = rng.choice(TICKS), True
        self.rates, self.probabilities = (
            [0.5] if often else [0, 0, 0.4, 0.8],
            dict.fromkeys(without, 0),
        )
        self.is_aging = rng.random() < 0.15
        self.tables = {
            kind: {} for kind in ("source", "station", "resource", "region", "fork", "join")
        }
        self.tables["class"] = {"tin": {}, "gold": {"priority": 2}}
        if self.is_aging:
            self.tables["class"]["tin"]["aging"] = 1 / self.tick

    def has(self, feature):
        probability = self.probabilities.setdefault(feature, self.rng.choice(self.rates))
        return self.rng.random() < probability

    def time(self, low, high):
        return self.rng.randint(low, high) * self.tick

    def times(self, low, high):
        return [self.time(low, high) for _ in range(self.rng.choice([1, 1, 2, 3]))]

    def limits(self, *, may_lose):
        rng, keys = self.rng, {}
        if self.has("capacity"):
            blocks = not may_lose or rng.random() < 0.6
            keys |= {"capacity": rng.randint(1, 3), "when_full": "block" if blocks else "drop"}
        if may_lose and self.has("baulk"):
            keys["baulk"] = rng.randint(1, 4)
        if may_lose and self.has("patience"):
            keys["patience"] = self.times(0, 5)
        if self.has("transit"):
            keys["transit"] = self.time(1, 2)
        return keys

    def shifts(self, servers):
        steps = [[self.time(0, 0), servers], [self.time(2, 4), self.rng.randrange(servers)]]
        return {
            "shifts": [*steps, [self.time(5, 6), self.rng.randint(1, servers)]],
            "period": self.time(7, 9),
        }

    def station(self, *, may_lose=True):
        rng, servers = self.rng, self.rng.choice([1, 1, 2, 3])
        keys = {"servers": servers, "service": self.times(0 if self.has("zero") else 1, 4)}
        keys |= rng.choice(DISCIPLINES) | self.limits(may_lose=may_lose)
        rule = keys.get("discipline")
        if self.is_aging and rule == "priority":
            keys.pop("preemption", None)
        if rule == "round-robin":
            keys["quantum"] = self.time(1, 2)
        elif self.has("speed_by_jobs"):
            keys["speed_by_jobs"] = [1, 2, Fraction(1, 2)][: rng.randint(2, 3)]
        if self.has("speed"):
            keys["speed"] = rng.choice([Fraction(2), Fraction(3), Fraction(1, 2)])
        keys["scale_by_size"] = self.has("size")
        if (
            rule in (None, "lcfs", "priority", "sjf")
            and "preemption" not in keys
            and self.has("batches")
        ):
            keys |= {
                "batch_min": rng.randint(1, 3),
                "batch_max": 3,
                "batch_timeout": self.time(1, 4),
            }
        if rule == "ps" and self.has("weight"):
            keys["classes"] = {"gold": {"weight": rng.choice([2, 3])}}
        if self.has("endless"):
            return keys | {"servers": math.inf}
        if self.has("shifts"):
            keys |= self.shifts(servers)
            keys["on_shift_end"] = (
                "resume" if rule == "ps" else rng.choice(["finish", "resume", "restart"])
            )
        if self.has("breakdowns"):
            keys |= {"uptime": [self.time(3, 8)], "repair": [self.time(1, 3)]}
            keys["on_breakdown"] = "resume" if rule == "ps" else rng.choice(["resume", "restart"])
        if rule != "ps" and self.has("named"):
            own = [
                {"speed": Fraction(rng.randint(1, 2)), "priority": rng.randint(0, 1)}
                for _ in range(servers)
            ]
            keys |= {
                "servers": dict(zip("xyz", own, strict=False)),
                "selection": rng.choice(SELECTIONS),
            }
        return keys

    def routes(self, onward, stations):
        rng = self.rng
        if len(stations) > 1 and self.by_load and self.has("by load"):
            return {"to": rng.sample(stations, 2), "routing": rng.choice(LOAD_RULES)}
        to = [rng.choice(onward) for _ in range(rng.choice([1, 1, 2, 3]))]
        to = [name + rng.choice([":tin", ":gold"]) if self.has("switch") else name for name in to]
        return {"to": to, "routing": "cyclic" if len(to) > 1 else "random"}

    def network(self):
        """Stations in a row, with shortcuts and feedback; perhaps a resource, a fork or regions."""
        rng, tables = self.rng, self.tables
        names = list("abcd"[: rng.randint(1, 4)])
        has_regions = self.has("region")
        self.by_load = not has_regions
        extras = [name for name in ("key", "split") if self.has(name)]
        for index, name in enumerate(names):
            keys = tables["station"][name] = self.station()
            later = names[index + 1 :]
            onward = [*later, *later[:1], "exit", *extras]
            # A batch takes its first job's time, which could be the 0 every time round.
            takes_time = (all if "batch_min" in keys else any)(keys["service"])
            if takes_time and self.has("feedback"):
                onward += names[: index + 1]
            keys |= self.routes(onward, later)
            for key, cause in (
                ("drop_to", "capacity"),
                ("baulk_to", "baulk"),
                ("renege_to", "patience"),
            ):
                if cause in keys and self.has("detours") and (later or "transit" in keys):
                    keys[key] = rng.choice(names if "transit" in keys else later)
            if not has_regions and self.has("jobs"):
                own = keys.setdefault("classes", {}).setdefault(rng.choice(["tin", "gold"]), {})
                own["jobs"] = min(rng.randint(1, 3), keys.get("capacity", 3))
        if "key" in extras:
            self.add_resource(names)
        if "split" in extras:
            self.add_fork()
        for name in ("inner", "outer")[: rng.randint(1, 2) * has_regions]:
            keys = {
                "stations": rng.sample(names, rng.randint(1, len(names))),
                "limit": rng.randint(1, 3),
            }
            keys |= rng.choice(
                [{}, {}, {"when_full": "drop"}, {"job_classes": ["tin"]}, {"discipline": "lcfs"}]
            )
            tables["region"][name] = keys
        for name, job_class in zip(
            ("door", "gate")[: rng.randint(1, 2)], rng.sample(["tin", "gold"], 2), strict=False
        ):
            keys = {
                "interarrival": [self.time(1, 3), *self.times(0, 3)],
                "limit": rng.randint(3, 9),
            }
            keys |= {"job_class": job_class} | self.routes([names[0], *names, *extras], names)
            keys |= {"batch": [1, 3, 2]} if self.has("batch") else {}
            keys |= {"size": [Fraction(1), Fraction(2), Fraction(3, 2)]} if self.has("size") else {}
            keys |= {"transit": self.time(1, 2)} if self.has("transit") else {}
            keys |= {"when_blocked": rng.choice(["queue", "pause"])} if self.has("held") else {}
            tables["source"][name] = keys
        return tables

    def add_resource(self, names):
        rng, units = self.rng, self.rng.randint(1, 3)
        keys = {
            "units": units,
            "discipline": rng.choice(["fcfs", "lcfs", "priority"]),
            "to": ["use"],
        }
        keys |= self.limits(may_lose=True) | (self.shifts(units) if self.has("shifts") else {})
        if units > 1 and not self.is_aging and self.has("take"):
            keys |= rng.choice([{"take": "size"}, {"classes": {"gold": {"take": units}}}])
        self.tables["resource"]["key"] = keys
        self.tables["station"]["use"] = self.station() | {"to": ["exit"]}
        if rng.random() < 0.5:
            self.tables["station"]["use"] |= {
                "release": ["key"],
                "transit": self.tick,
                "to": [names[-1]],
            }

    def add_fork(self):
        transit = {"transit": self.time(1, 2)} if self.has("transit") else {}
        self.tables["fork"]["split"] = {"to": ["left", "right"], "join": "merge"} | transit
        self.tables["join"]["merge"] = {"to": ["last"]} | (
            {"wait_for": 1} if self.has("quorum") else {}
        )
        for name in ("left", "right"):
            self.tables["station"][name] = self.station(may_lose=False) | {"to": ["merge"]}
        self.tables["station"]["last"] = self.station()


def generate(seed, **options):
    """Return a network's tables, and a time at which to end that is not on its grid."""
    generator = Generator(seed, **options)
    return generator.network(), (LENGTH + Fraction(1, 13)) * generator.tick


def written(value, key=None):
    """Return a value as a user would write it."""
    if isinstance(value, dict):
        return {name: written(item, name) for name, item in value.items()}
    if isinstance(value, list):
        values = [written(item) for item in value]
        if key in LISTS:
            return values[0] if len(values) == 1 else {"values": values, "order": "repeat"}
        return values
    return float(value) if isinstance(value, Fraction) else value


def build(tables, until, **run):
    network = Network(until=float(until), on_deadlock="warn", **run)
    for kind, named in tables.items():
        for name, keys in named.items():
            getattr(network, "job_class" if kind == "class" else kind)(name, **written(keys))
    return network.build()


def scaled(value, factor, key=None):
    """Return a network with every time multiplied."""
    if isinstance(value, dict):
        return {name: scaled(item, factor, name) for name, item in value.items()}
    if key == "shifts":
        return [[time * factor, servers] for time, servers in value]
    if key in TIME_LISTS:
        return [time * factor for time in value]
    return value * factor if key in TIMES else value / factor if key == "aging" else value


def renamed(value, names):
    """Return a network with other names, wherever they stand."""
    if isinstance(value, dict):
        return {names.get(key, key): renamed(item, names) for key, item in value.items()}
    if isinstance(value, list):
        return [renamed(item, names) for item in value]
    if isinstance(value, str):
        name, colon, job_class = value.partition(":")
        return names.get(name, name) + colon + job_class
    return value
