"""Turns a pass's discrete draws into choices, whose probabilities the graph then gives.

A uniform is discrete if all that reads it is one count's quantile, or comparisons. A choice is the
count itself, or the number of an interval between the comparisons' thresholds.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from sqmc.compiler.graph import FLOAT, Node, ordered
from sqmc.distributions import Binomial, NegativeBinomialByMean, Poisson
from sqmc.maths import log, maximum, minimum, where
from sqmc.statespace.compilation.analysis.rewriting import NotSummableError, substitute
from sqmc.statespace.compilation.tracing.symbols import Symbol
from sqmc.statespace.compilation.tracing.tracer import Tracer

#: A count with no upper end is followed until no more than this probability is left.
TAIL = 2.0**-50
#: By the module of a quantile function, the law that its operands stand for.
_LAWS: dict[str, Any] = {
    Binomial.__module__: Binomial,
    Poisson.__module__: Poisson,
    NegativeBinomialByMean.__module__: lambda n, odds: NegativeBinomialByMean(n * odds, n),
}
_COMPARISONS = ("lt", "le", "eq", "ne")


class Draw(NamedTuple):
    """One draw, given those before it. Its choices are the whole numbers from 0."""

    #: The row that held its uniform, and now holds the choice.
    choice: Node
    log_mass: Node
    #: The greatest choice, or for a count that is ``endless`` its quantile at 1 - `TAIL`.
    greatest: Node
    endless: bool


def _keeps_affine(node: Node, varying: set[Node]) -> bool:
    flags = [operand in varying for operand in node.operands]
    if node.op in ("mul", "times"):
        return not all(flags)
    if node.op == "select":
        return varying.isdisjoint(ordered(node.operands[:1]))
    if node.op == "truediv":
        return not flags[1]
    return node.op in ("add", "sub", "neg", "spread")


def _readers(roots: Sequence[Node], uniform: Node) -> list[Node]:
    """Return the nodes at which a uniform's effect stops being affine."""
    affine, readers = {uniform}, []
    for node in ordered(roots):
        if not affine.isdisjoint(node.operands):
            if _keeps_affine(node, affine):
                affine.add(node)
            else:
                readers.append(node)
    if not affine.isdisjoint(roots):
        raise NotSummableError("a draw is not discrete")
    return readers


def _unsplit(graph: Tracer, roots: Sequence[Node], uniform: Node) -> list[Node]:
    """Drop any choice between two ways to round one affine function, as in `Uniform.ppf`."""
    affine, given = {uniform}, dict[Node, Node]()
    for node in ordered(roots):
        if not affine.isdisjoint(node.operands) and _keeps_affine(node, affine):
            affine.add(node)
        elif node.op == "select" and affine.issuperset(sides := node.operands[1:]):
            ends = [substitute(graph, sides, {uniform: graph.constant(end)}) for end in (0.0, 1.0)]
            given |= {node: sides[0]} if all(a is b for a, b in ends) else {}
    return substitute(graph, roots, given)


def _of_count(graph: Tracer, quantile: Node, uniform: Node) -> tuple[Draw, dict[Node, Node]]:
    operands = [Symbol(graph, one) for one in quantile.operands[:-1]]
    law, choice = _LAWS[quantile.detail.__module__](*operands), Symbol(graph, uniform)
    log_mass, endless = law.logpdf(choice), not isinstance(law, Binomial)
    greatest = quantile.detail(*operands, graph.symbol(1 - TAIL)) if endless else law.n
    # An illegal law draws NaN, which a branch may go on to discard.
    legal = log_mass == log_mass
    log_mass = where(legal, log_mass, where(choice == 0.0, 0.0, -math.inf))
    draw = Draw(uniform, log_mass.node, graph.symbol(greatest).to(FLOAT).node, endless)
    return draw, {quantile: where(legal, choice, math.nan).node}


def _thresholds(graph: Tracer, tests: list[Node], uniform: Node) -> list[Symbol]:
    gaps = [graph.apply("sub", FLOAT, *one.operands) for one in tests if one.op in ("lt", "le")]
    ends = [substitute(graph, gaps, {uniform: graph.constant(end)}) for end in (0.0, 1.0)]
    found = []
    for low, high in dict.fromkeys(zip(*ends, strict=True)):
        root = Symbol(graph, low) / (Symbol(graph, low) - Symbol(graph, high))
        found.append(graph.symbol(where(root > 0.0, minimum(root, 1.0), 0.0)))
    return found


def _of_tests(graph: Tracer, cuts: list[Symbol], uniform: Node) -> tuple[Draw, dict[Node, Node]]:
    choice, low, high = Symbol(graph, uniform), graph.symbol(0.0), graph.symbol(1.0)
    for k, cut in enumerate(cuts, 1):
        low = where(choice == float(k), cut, low)
    for k, cut in enumerate(cuts, 1):  # Of equal thresholds, only the last begins an interval.
        high = where((cut > low) | ((cut == low) & (choice < float(k))), minimum(high, cut), high)
    log_mass = graph.symbol(log(maximum(high - low, 0.0)))
    draw = Draw(uniform, log_mass.node, graph.constant(float(len(cuts))), False)
    return draw, {uniform: graph.symbol(0.5 * (low + high)).node}


def _next_draw(
    graph: Tracer, roots: Sequence[Node], waiting: list[Node]
) -> tuple[Draw, dict[Node, Node]]:
    """Return a draw whose law depends on none that is waiting, and what stands for it."""
    for uniform in waiting:
        readers = _readers(roots, uniform)
        if all(one.op in _COMPARISONS for one in readers):
            cuts = _thresholds(graph, readers, uniform)
            given = [one.node for one in cuts]
            # A threshold may not itself rest on an outcome of the same uniform.
            nested = any(set(ordered(one.operands)) & set(readers) for one in readers)
            if not nested and set(waiting).isdisjoint(ordered(given)):
                return _of_tests(graph, cuts, uniform)
        elif len(readers) == 1 and readers[0].op == "call":
            quantile = readers[0]
            known = quantile.detail.__module__ in _LAWS and quantile.operands[-1] is uniform
            if known and set(waiting).isdisjoint(ordered(quantile.operands[:-1])):
                return _of_count(graph, quantile, uniform)
    raise NotSummableError("a draw is not discrete")


def as_choices(
    graph: Tracer, roots: Sequence[Node], uniforms: Sequence[Node]
) -> tuple[list[Node], list[Draw]]:
    """Return some nodes as functions of choices, and the draws in an order they can be made in."""
    roots, waiting, draws = list(roots), list(uniforms), []
    for uniform in uniforms:
        roots = _unsplit(graph, roots, uniform)
    while waiting:
        draw, given = _next_draw(graph, roots, waiting)
        roots = substitute(graph, roots, given)
        waiting.remove(draw.choice)
        draws.append(draw)
    return roots, draws
