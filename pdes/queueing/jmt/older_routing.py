"""Routing by history in files from before JMT changed what it means.

Today JMT goes by a station's last job, and prefers empty stations. The estimates in files of 2008
and 2017 show that it then went by the mean, and so settled on the station that is fastest.
"""

import math
import re
from collections.abc import Iterator

from pdes.queueing.jmt.elements import Item, Keys
from pdes.queueing.reader import Tables
from pdes.queueing.spec.distributions import read_distribution

LAST_YEAR_OF_MEANS = 2017


def route_as_when_saved(root: Item, tables: Tables) -> Iterator[str]:
    """Send each class to its fastest stations if the file is that old, and yield the notes."""
    year = re.search(r"\b\d{4}$", root.get("timestamp", ""))
    if year is None or int(year[0]) > LAST_YEAR_OF_MEANS:
        return
    for kind in ("source", "station", "join"):
        for name, node in tables.get(kind, {}).items():
            lone = node.get("job_class") or next(iter(tables["class"]))
            for job_class, keys in [(lone, node), *node.get("classes", {}).items()]:
                if keys.get("routing") == "fastest-service" and _settle(keys, job_class, tables):
                    yield (
                        f"As in the JMT of {year[0]}, which saved this file, {name} sends "
                        f"{job_class} where its mean service is least: {', '.join(keys['to'])}. "
                        "Today's JMT goes by each station's last job, and gives other results."
                    )
                elif keys.get("routing") in ("fastest-service", "least-response"):
                    yield (
                        f"{name} routes by each station's last job, as JMT does today. The JMT of "
                        f"{year[0]}, which saved this file, gave other results."
                    )


def _settle(keys: Keys, job_class: str, tables: Tables) -> bool:
    means = {}
    for name in keys["to"]:
        station = tables["station"].get(name, {})
        own = station.get("classes", {}).get(job_class, {})
        try:
            means[name] = read_distribution(own.get("service", station.get("service"))).mean
        except ValueError:
            return False
    least = min(means.values())
    keys["to"] = [name for name, mean in means.items() if math.isclose(mean, least)]
    del keys["routing"]
    return True
