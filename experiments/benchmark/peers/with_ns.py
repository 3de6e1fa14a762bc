"""ns.py: its own fat tree, switches and forwarding tables, with a flow for each pair of hosts."""

import random
import time
from functools import partial
from itertools import permutations
from typing import Any

import networkx as nx
import simpy
from ns.flow.flow import Flow
from ns.packet.dist_generator import DistPacketGenerator
from ns.packet.sink import PacketSink
from ns.switch.switch import SimplePacketSwitch
from ns.topos.fattree import build
from ns.topos.utils import generate_fib

from . import Done, FatTree


class _Stamp:
    """A generator dates a packet before it waits to send it, so this dates it again."""

    def __init__(self, env: simpy.Environment, out: Any) -> None:
        self.env, self.out = env, out

    def put(self, packet: Any) -> None:
        packet.time = self.env.now
        self.out.put(packet)


def fat_tree(tree: FatTree, until: float) -> Done:
    env, rng, graph = simpy.Environment(), random.Random(1), build(tree.k)
    hosts = [node for node, kind in graph.nodes(data="type") if kind == "host"]
    flows = {number: Flow(number, *pair) for number, pair in enumerate(permutations(hosts, 2))}
    for flow in flows.values():
        flow.path = rng.choice(list(nx.all_shortest_paths(graph, flow.src, flow.dst)))
    generate_fib(graph, flows)
    switches = {
        node: SimplePacketSwitch(env, ports, tree.bandwidth, tree.buffer)
        for node, ports in graph.degree
    }
    for node, switch in switches.items():
        switch.demux.fib = graph.nodes[node]["flow_to_port"]
        for port, neighbour in graph.nodes[node]["port_to_nexthop"].items():
            switch.ports[port].out = switches[neighbour]
    sink = PacketSink(env, rec_arrivals=False)
    rate = tree.load * tree.bandwidth / (8 * tree.packet_bytes) / (len(hosts) - 1)
    for number, flow in flows.items():
        gaps = partial(rng.expovariate, rate)
        source = DistPacketGenerator(env, number, gaps, lambda: tree.packet_bytes, flow_id=number)
        source.out = _Stamp(env, switches[flow.src])
        switches[flow.dst].demux.ends[number] = sink
    began = time.perf_counter()
    env.run(until=until)
    seconds, delivered = time.perf_counter() - began, sum(sink.packets_received.values())
    return Done(delivered, seconds, sum(map(sum, sink.waits.values())) / delivered)
