"""Small JMT files, written in the form that JMT's own engine loads, and loaded here."""

import numpy as np

import pdes

ENGINE = "jmt.engine."
STRATEGIES = f"{ENGINE}NetStrategies."


def element(path, name, *inside, array=False, tag="subParameter"):
    start = f'{tag} array="true"' if array else tag
    return f'<{start} classPath="{path}" name="{name}">{"".join(inside)}</{tag}>\n'


def value(name, text, kind="Double", tag="subParameter"):
    return element(f"java.lang.{kind}", name, f"<value>{text}</value>", tag=tag)


def integer(name, number):
    return value(name, number, "Integer", "parameter")


def time(kind, wrapper="ServiceStrategies.ServiceTimeStrategy", **parameters):
    numbers = [value(name.rstrip("_"), number) for name, number in parameters.items()]
    par = {"DeterministicDistr": "DeterministicDistrPar"}.get(kind, f"{kind}Par")
    return element(
        STRATEGIES + wrapper,
        wrapper.rpartition(".")[2],
        element(f"{ENGINE}random.{kind}", kind),
        element(f"{ENGINE}random.{par}", "distrPar", *numbers),
    )


def exponential(rate):
    return time("Exponential", lambda_=rate)


def reneging(rate):
    return time("Exponential", "ImpatienceStrategies.Reneging", lambda_=rate)


def balking(ranges):
    path = f"{STRATEGIES}ServiceStrategies."
    rows = [
        element(
            f"{path}LDParameter",
            "LDParameter",
            value("from", first, "Integer"),
            element(f"{ENGINE}random.Exponential", "Exponential"),
            element(f"{ENGINE}random.ExponentialPar", "distrPar", value("lambda", 1.0)),
            value("function", probability, "String"),
        )
        for first, probability in ranges.items()
    ]
    table = element(f"{path}LDParameter", "LDParameter", *rows, array=True)
    return element(
        f"{STRATEGIES}ImpatienceStrategies.Balking",
        "Balking",
        element(f"{path}LoadDependentStrategy", "LoadDependentStrategy", table),
        value("priorityActivated", "false", "Boolean"),
    )


def rule(kind, *inside):
    return element(f"{STRATEGIES}RoutingStrategies.{kind}", kind, *inside)


def entries(key, shares, name="EmpiricalEntryArray"):
    path = f"{ENGINE}random.EmpiricalEntry"
    rows = [entry(key, *pair) for pair in shares.items()]
    return element(path, name, *rows, array=True)


def entry(key, label, share, name="EmpiricalEntry"):
    parts = value(key, label, "String"), value("probability", share)
    return element(f"{ENGINE}random.EmpiricalEntry", name, *parts)


def probabilities(**shares):
    return rule("EmpiricalStrategy", entries("stationName", shares))


def switching(**routes):
    """Each route is a probability, and those of the classes that a job becomes on it."""
    name = "ClassSwitchRoutingParameter"
    rows = [
        element(
            f"{STRATEGIES}RoutingStrategies.{name}",
            name,
            value("stationName", to, "String"),
            value("probability", share),
            entries("className", classes),
        )
        for to, (share, classes) in routes.items()
    ]
    return rule("ClassSwitchRoutingStrategy", element(name, f"{name}Array", *rows, array=True))


def weighted(**weights):
    path = f"{STRATEGIES}RoutingStrategies.WeightEntry"
    rows = [
        element(
            path, "WeightEntry", value("stationName", to, "String"), value("weight", n, "Integer")
        )
        for to, n in weights.items()
    ]
    return rule("WeightedRoundRobinStrategy", element(path, "WeightEntryArray", *rows, array=True))


def strings(name, items):
    rows = [value("item", item, "String") for item in items]
    return element("java.lang.String", name, *rows, array=True)


def by_branch(**branches):
    """Each branch is its probability, and those of its numbers of tasks."""
    path = f"{STRATEGIES}ForkStrategies."
    rows = [
        element(
            f"{path}OutPath",
            "OutPathEntry",
            entry("stationName", to, share, "outUnitProbability"),
            entries("numbers", counts, "JobsPerLinkDis"),
        )
        for to, (share, counts) in branches.items()
    ]
    return element(
        f"{path}ProbabilitiesFork", "p", element(f"{path}OutPath", "a", *rows, array=True)
    )


def subset(counts):
    return element(f"{STRATEGIES}ForkStrategies.CombFork", "s", entries("branches", counts))


def tasks_of_classes(**branches):
    path = f"{STRATEGIES}ForkStrategies."
    rows = [
        element(
            f"{path}ClassJobNum",
            "OutPathEntry",
            value("stationName", to, "String"),
            strings("Classes", numbers),
            strings("Numbers", numbers.values()),
        )
        for to, numbers in branches.items()
    ]
    table = element(f"{path}ClassJobNum", "ClassJobNumArray", *rows, array=True)
    return element(f"{path}MultiBranchClassSwitchFork", "m", table)


def quorum(tasks, kind="PartialJoin"):
    return element(
        f"{STRATEGIES}JoinStrategies.{kind}", "q", value("numRequired", tasks, "Integer")
    )


def guard(**numbers):
    parts = strings("Classes", numbers), strings("Numbers", numbers.values())
    return element(f"{STRATEGIES}JoinStrategies.GuardJoin", "g", *parts)


def section(kind, *parameters):
    return f'<section className="{kind}">\n{"".join(parameters)}</section>\n'


RANDOM = rule("RandomStrategy")
NO_TIME = element(
    f"{STRATEGIES}ServiceStrategies.ServiceTimeStrategy",
    "ServiceTimeStrategy",
    "<value>null</value>",
)


class JmtModel:
    """A class is given as its source's name, or as its reference station and its population.

    Any strategy may be one for all classes, or a dict by class. A time may be a rate.
    """

    def __init__(self, **classes):
        self.classes, self.nodes, self.links = classes, [], []
        self.measures, self.regions, self.analysis = [], [], ""

    def by_class(self, path, name, given, default=None, tag="parameter"):
        each = given if isinstance(given, dict) else dict.fromkeys(self.classes, given)
        rows = [f"<refClass>{c}</refClass>{each.get(c, default)}" for c in self.classes]
        return element(path, name, *rows, array=True, tag=tag)

    def times(self, given, default=None):
        each = given if isinstance(given, dict) else dict.fromkeys(self.classes, given)
        each = {c: t if isinstance(t, str) else exponential(t) for c, t in each.items()}
        return self.by_class(f"{STRATEGIES}ServiceStrategy", "ServiceStrategy", each, default)

    def line(self, size=-1, full="drop", policy="TailStrategy", impatience=None):
        put = element(f"{STRATEGIES}QueuePutStrategies.{policy}", policy)
        path = f"{STRATEGIES}ImpatienceStrategies.Impatience"
        return section(
            "Queue",
            integer("size", size),
            self.by_class("java.lang.String", "dropStrategies", value("drop", full, "String")),
            element(
                f"{STRATEGIES}QueueGetStrategies.FCFSstrategy", "FCFSstrategy", tag="parameter"
            ),
            self.by_class(f"{STRATEGIES}QueuePutStrategy", "QueuePutStrategy", put),
            self.by_class(path, "Impatience", impatience) if impatience else "",
        )

    def node(self, name, first, second, to, routing=RANDOM, last=None):
        strategies = self.by_class(
            f"{STRATEGIES}RoutingStrategy", "RoutingStrategy", routing, RANDOM
        )
        last = last or section("Router", strategies)
        self.nodes.append(f'<node name="{name}">\n{first}{second}{last}</node>\n')
        self.links += [f'<connection source="{name}" target="{each}"/>\n' for each in to.split()]
        return self

    def source(self, name, rates, to, routing=RANDOM):
        first = section("RandomSource", self.times(rates, NO_TIME))
        return self.node(name, first, section("ServiceTunnel"), to, routing)

    def sink(self, name="out"):
        self.nodes.append(f'<node name="{name}">{section("JobSink")}</node>\n')
        return self

    def delay(self, name, rates, to, routing=RANDOM):
        return self.node(name, self.line(), section("Delay", self.times(rates)), to, routing)

    def router(self, name, to, routing=RANDOM, kind="ServiceTunnel"):
        return self.node(name, self.line(), section(kind), to, routing)

    def queue(self, name, rates, to, routing=RANDOM, servers=1, sharing="", weights=None, **line):
        visits = self.by_class("java.lang.Integer", "numberOfVisits", value("n", 1, "Integer"))
        parts = [integer("maxJobs", servers), visits, self.times(rates)]
        if sharing:
            policy = element(f"{STRATEGIES}PSStrategies.{sharing}Strategy", sharing)
            shares = {c: value("serviceWeight", (weights or {}).get(c, 1.0)) for c in self.classes}
            parts.append(self.by_class(f"{STRATEGIES}PSStrategy", "PSStrategy", policy))
            parts.append(self.by_class("java.lang.Double", "serviceWeights", shares))
        server = section("PSServer" if sharing else "Server", *parts)
        return self.node(name, self.line(**line), server, to, routing)

    def switch(self, name, matrix, to, routing=RANDOM):
        def row(shares):
            cells = {c: value("cell", shares.get(c, 0.0), "Float") for c in self.classes}
            return self.by_class("java.lang.Float", "row", cells, tag="subParameter")

        rows = self.by_class("java.lang.Object", "matrix", {c: row(r) for c, r in matrix.items()})
        return self.node(name, self.line(), section("ClassSwitch", rows), to, routing)

    def fork(self, name, to, strategies=None, tasks=1):
        unused = subset({1: 1.0})
        last = section(
            "Fork",
            integer("jobsPerLink", tasks),
            integer("block", -1),
            value("isSimplifiedFork", str(not strategies).lower(), "Boolean", "parameter"),
            self.by_class(f"{STRATEGIES}ForkStrategy", "ForkStrategy", strategies or {}, unused),
        )
        return self.node(name, self.line(), section("ServiceTunnel"), to, last=last)

    def join(self, name, to, strategies=None):
        every = quorum(-1, "NormalJoin")
        waits = self.by_class(f"{STRATEGIES}JoinStrategy", "JoinStrategy", strategies or {}, every)
        return self.node(name, section("Join", waits), section("ServiceTunnel"), to)

    def region(self, name, stations, jobs=-1, memory=-1, by_class=None, drops="", size=1):
        rows = [f'<regionNode nodeName="{each}"/>' for each in stations.split()]
        rows += [
            f'<globalConstraint maxJobs="{jobs}"/><globalMemoryConstraint maxMemory="{memory}"/>'
        ]
        for tag, key, given in [
            ("classConstraint", "maxJobsPerClass", lambda c: (by_class or {}).get(c, -1)),
            ("classMemoryConstraint", "maxMemoryPerClass", lambda c: -1),
            ("dropRules", "dropThisClass", lambda c: str(c in drops).lower()),
            ("classWeight", "weight", lambda c: 1),
            ("classSize", "size", lambda c: size),
        ]:
            rows += [f'<{tag} jobClass="{c}" {key}="{given(c)}"/>' for c in self.classes]
        self.regions.append(f'<blockingRegion name="{name}">{"".join(rows)}</blockingRegion>\n')
        return self

    def ask(self, kind, node="", job_class="", node_type="station"):
        self.measures.append(
            f'<measure alpha="0.01" name="m" nodeType="{node_type if node else ""}" '
            f'precision="0.03" referenceNode="{node}" referenceUserClass="{job_class}" '
            f'type="{kind}"/>\n'
        )
        return self

    def what_if(self, kind, **fields):
        fields["Is single class"] = str("Class" in fields).lower()
        rows = "".join(f'<field name="{name}" value="{text}"/>' for name, text in fields.items())
        path = f"jmt.gui.common.definitions.parametric.{kind}ParametricAnalysis"
        self.analysis = f'<parametric classPath="{path}" enabled="true">{rows}</parametric>'
        return self

    def text(self):
        classes, homes = [], {}
        for name, given in self.classes.items():
            home, jobs = (given, None) if isinstance(given, str) else given
            kind = 'type="open"' if jobs is None else f'type="closed" customers="{jobs}"'
            classes.append(
                f'<userClass name="{name}" priority="0" referenceSource="{home}" {kind}/>'
            )
            if jobs:
                row = f'<classPopulation population="{jobs}" refClass="{name}"/>'
                homes[home] = homes.get(home, "") + row
        stations = [
            f'<stationPopulations stationName="{home}">{rows}</stationPopulations>'
            for home, rows in homes.items()
        ]
        preload = f"<preload>{''.join(stations)}</preload>" if homes else ""
        body = "".join([*classes, *self.nodes, *self.measures, *self.links, *self.regions, preload])
        return f'<archive><sim name="m">\n{body}</sim><jmodel>{self.analysis}</jmodel></archive>'

    def save(self, folder, name="model.jsimg"):
        (folder / name).write_text(self.text())
        return folder / name


def load(model, folder, until=4000, edit=("", ""), name="model.jsimg", **settings):
    assert edit[0] in model.text()
    (folder / name).write_text(model.text().replace(*edit))
    return pdes.load(folder / name, **{"run.until": until, "run.warmup": until / 50} | settings)


def birth_and_death(births, deaths):
    weights = np.cumprod([1.0, *np.divide(births, deaths)])
    return weights / weights.sum()


def has_note(model, *words):
    return any(all(word in note for word in words) for note in model.notes)
