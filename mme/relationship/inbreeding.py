"""Inbreeding coefficients: F is half the relationship of the parents, found a sire at a time (Colleau 2002).

Every common ancestor of a sire and his mate is a sire or an ancestor of one. These animals, the core, are few in a
commercial population and fit in the cache. Any other animal has a sire in the core and a line of dams that leads
to it, so its relationship with a sire is a short sum over the core.
"""

import numpy as np

from mme.kernels import Codes, Vector, in_parallel, inlined, kernel, thread_count
from mme.linalg.symbolic import group_by

_LONGEST_LINE = 64  # dams further back add less than 2⁻⁶⁴
_THREADED = 100_000
# A core animal's state while one sire is worked on, in one record so that it is one read from memory.
_NODE = np.dtype(
    [("sire", "i4"), ("dam", "i4"), ("ancestor_of", "i4"), ("known_for", "i4"), ("share", "f8"), ("related", "f8")]
)


def inbreeding(sire: Codes, dam: Codes) -> Vector:
    """Return F for a pedigree with parents first."""
    links, core = _links(sire, dam)
    coefficients, count = np.zeros(len(sire)), len(core)
    nodes = np.zeros(count + 1, _NODE)  # node 0 stands for an unknown parent
    nodes["sire"][1:], nodes["dam"][1:] = links[core, 0], -links[core, 1]
    # The core comes first and in order, since each sire needs the inbreeding of his ancestors.
    own, mated = np.full(count + 1, -1.0), (nodes["sire"] > 0) & (nodes["dam"] > 0)
    own[1:] = 0
    offspring, start = group_by(np.where(mated, nodes["sire"], -1).astype(np.int32), count + 1)
    _by_sire(nodes.copy(), own, 1, 1, offspring, start, np.column_stack([nodes["sire"], -nodes["dam"]]), own)
    coefficients[core] = own[1:]

    key = np.where(links[:, 1] != 0, links[:, 0], 0) - 1
    key[core] = -1
    offspring, start = group_by(key, count)
    start, parts = np.append(0, start), thread_count() if len(sire) > _THREADED else 1
    in_parallel(
        lambda i: _by_sire(nodes.copy(), own, 1 + i, parts, offspring, start, links, coefficients), range(parts)
    )
    return coefficients


@kernel
def _links(sire: Codes, dam: Codes) -> tuple[Codes, Codes]:
    """Return the core's animals, and for every animal its sire's node and its dam.

    The dam is minus her node if she is in the core, else 1 + her index; 0 if unknown.
    """
    n = len(sire)
    inside = np.zeros(n, np.bool_)
    for i in range(n - 1, -1, -1):
        if sire[i] >= 0:
            inside[sire[i]] = True
        if inside[i] and dam[i] >= 0:
            inside[dam[i]] = True
    core, links, node = np.flatnonzero(inside), np.zeros((n, 2), np.int32), np.zeros(n, np.int32)
    for k in range(len(core)):
        node[core[k]] = k + 1
    for i in range(n):
        if sire[i] >= 0:
            links[i, 0] = node[sire[i]]
        if dam[i] >= 0:
            links[i, 1] = -node[dam[i]] if inside[dam[i]] else dam[i] + 1
    return links, core


@inlined
def _spread(nodes: np.ndarray, own: Vector, s: int, line: Codes, path: Codes) -> None:
    """Give each ancestor of the sire its share of his genes, times its Mendelian variance."""
    count, depth, path[0] = 0, 0, s
    while depth >= 0:
        node = nodes[path[depth]]
        parent = node.sire if nodes[node.sire].ancestor_of != s else node.dam
        if nodes[parent].ancestor_of != s:
            depth += 1
            path[depth] = parent
        else:
            line[count], node.ancestor_of, node.share = path[depth], s, 0.0
            count, depth = count + 1, depth - 1
    nodes[s].share = 1.0
    for k in range(count - 1, -1, -1):
        node = nodes[line[k]]
        nodes[node.sire].share += 0.5 * node.share
        nodes[node.dam].share += 0.5 * node.share
        node.share *= 0.5 - (own[node.sire] + own[node.dam]) / 4


@inlined
def _related(nodes: np.ndarray, s: int, wanted: int, path: Codes) -> float:
    """Return the sire's relationship with a node, and remember it for the node's ancestors."""
    depth, path[0] = 0 if nodes[wanted].known_for != s else -1, wanted
    while depth >= 0:
        node = nodes[np.uint32(path[depth])]
        sire, dam = nodes[np.uint32(node.sire)], nodes[np.uint32(node.dam)]
        if sire.known_for != s or dam.known_for != s:
            depth += 1
            path[depth] = node.sire if sire.known_for != s else node.dam
        else:
            node.related = 0.5 * (sire.related + dam.related) + (node.share if node.ancestor_of == s else 0.0)
            node.known_for, depth = s, depth - 1
    return nodes[wanted].related


@kernel
def _by_sire(
    nodes: np.ndarray, own: Vector, first: int, step: int, offspring: Codes, start: Codes, links: Codes, result: Vector
) -> None:
    """Fill `result` for the offspring of every `step`th node. `own` is the core's inbreeding."""
    line, path, most = np.empty(len(nodes), np.int32), np.empty(len(nodes), np.int32), np.diff(start).max()
    dams, sires, totals = np.empty(most, np.int32), np.empty(most, np.int32), np.empty(most)
    for s in range(first, len(nodes), step):
        children = offspring[start[s] : start[s + 1]]
        if len(children) == 0:
            continue
        nodes[0].ancestor_of = nodes[0].known_for = s
        _spread(nodes, own, s, line, path)
        for k in range(len(children)):
            dams[k], totals[k] = links[children[k], 1], 0.0
        # All mates' lines are climbed a step at a time, so that their reads from memory overlap.
        weight, left = 0.5, True
        for _ in range(_LONGEST_LINE):
            left = False
            for k in range(len(children)):
                if dams[k] > 0:
                    sires[k], dams[k], left = links[dams[k] - 1, 0], links[dams[k] - 1, 1], True
                else:
                    sires[k], dams[k] = dams[k], 0
            for k in range(len(children)):
                if sires[k] != 0:
                    totals[k] += (0.5 if sires[k] > 0 else 1.0) * weight * _related(nodes, s, abs(sires[k]), path)
            weight *= 0.5
            if not left:
                break
        for k in range(len(children)):
            result[children[k]] = totals[k]
