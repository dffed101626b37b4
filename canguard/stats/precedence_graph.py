"""A directed graph of which item followed which, and two measures of how disorderly it is.

Source: Mukherjee, Walker, Ray et al., "A Precedence Graph-Based Approach to Detect Message Injection Attacks in
J1939 Based Networks".
"""

import numpy as np

from canguard.core.compiled import Record, inlined, kernel, layout

MAX_NODES = 256
"""A second of a truck has some 30 distinct reports. Any beyond this many share the last node."""

GRAPH = layout(
    nodes=np.int64,
    edges=np.int64,
    latest=np.int64,
    in_degree=(np.int32, MAX_NODES),
    out_degree=(np.int32, MAX_NODES),
    weight=(np.int32, MAX_NODES * MAX_NODES),  # at tail * MAX_NODES + head
    edge=(np.int32, MAX_NODES * MAX_NODES),  # the places in `weight` that are in use
)


@inlined
def visit(graph: Record, node: int) -> None:
    """Add the next item. A new one takes the number `graph.nodes`."""
    if graph.nodes and node != graph.latest:
        place = graph.latest * MAX_NODES + node
        if not graph.weight[place]:
            graph.edge[graph.edges] = place
            graph.edges += 1
            graph.out_degree[graph.latest] += 1
            graph.in_degree[node] += 1
        graph.weight[place] += 1
    graph.nodes, graph.latest = max(graph.nodes, node + 1), node


@kernel
def clear(graph: Record) -> None:
    for edge in range(graph.edges):
        graph.weight[graph.edge[edge]] = 0
    for node in range(graph.nodes):
        graph.in_degree[node] = graph.out_degree[node] = 0
    graph.nodes = graph.edges = 0


@kernel
def flux_capacity(graph: Record) -> float:
    """NGFC: the paths of two edges, over the cube of the nodes. Near 1 when anything may follow anything."""
    paths = 0.0
    for node in range(graph.nodes):
        paths += graph.in_degree[node] * graph.out_degree[node]
    return float(paths / max(graph.nodes * graph.nodes * graph.nodes, 1))


@kernel
def weight_skewness(graph: Record) -> float:
    """EWS: the biased skewness of the edge weights, or 0 where they do not vary."""
    total = second = third = 0.0
    for edge in range(graph.edges):
        total += graph.weight[graph.edge[edge]]
    for edge in range(graph.edges):
        deviation = graph.weight[graph.edge[edge]] - total / graph.edges
        second += deviation * deviation / graph.edges
        third += deviation * deviation * deviation / graph.edges
    return third / second**1.5 if second else 0.0
