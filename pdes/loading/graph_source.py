"""A graph file as a model: packets sent over its links."""

from functools import partial
from pathlib import Path

from pdes import models
from pdes.files.graphs import open_graph
from pdes.loading.function import FunctionSource


def read_packet_network(path: Path) -> FunctionSource:
    return FunctionSource(str(path), partial(models.packet_network, open_graph(path)))
