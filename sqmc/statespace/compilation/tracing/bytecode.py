"""A function's instructions, with where they jump and the loops that they form."""

import collections
import dis
import functools
import types
from collections.abc import Iterable, Mapping
from typing import NamedTuple

JUMPS = ("JUMP_FORWARD", "JUMP_BACKWARD", "JUMP_BACKWARD_NO_INTERRUPT")
_ENDS = ("RETURN_VALUE", "RETURN_CONST", "RAISE_VARARGS", "RERAISE")


class Body(NamedTuple):
    """The instructions of a loop: those from which it can come back to its head."""

    members: frozenset[int]
    end: int
    is_for: bool


class Code(NamedTuple):
    """Instructions are known by their positions in ``steps``."""

    steps: list[dis.Instruction]
    targets: dict[int, int]
    #: By their heads.
    loops: dict[int, Body]
    #: Whether it handles exceptions, other than by a with statement.
    catches: bool


def _reached(starts: Iterable[int], links: Mapping[int, list[int]], stop: int = -1) -> set[int]:
    found, pending = set(), list(starts)
    while pending:
        if (i := pending.pop()) not in found:
            found.add(i)
            pending += links[i] if i != stop else ()
    return found


@functools.lru_cache(maxsize=1024)
def read(code: types.CodeType) -> Code:
    """Return a function's code. Its loops are the natural loops of its control flow."""
    steps = list(dis.get_instructions(code))
    names, places = (
        [step.opname for step in steps],
        {step.offset: i for i, step in enumerate(steps)},
    )
    targets = {i: places[step.argval] for i, step in enumerate(steps) if step.opcode in dis.hasjrel}
    following = {i: [i + 1] * (name not in JUMPS + _ENDS) for i, name in enumerate(names)}
    for i, target in targets.items():
        following[i].append(target)
    preceding = collections.defaultdict(list)
    for i in _reached([0], following):  # Handlers of exceptions are never reached.
        for target in following[i]:
            preceding[target].append(i)
    ends = {head: [i for i in own if i >= head] for head, own in sorted(preceding.items())}
    loops: dict[int, Body] = {}
    for head in filter(ends.get, ends):
        members = _reached(ends[head], preceding, head)
        if 0 in members:
            continue
        is_for = next(name for name in names[head:] if name != "EXTENDED_ARG") == "FOR_ITER"
        # A while loop may have its test twice, with "continue" going to the first. It is one loop.
        outer = max(loops, default=None)
        if (
            outer is not None
            and not (is_for or loops[outer].is_for)
            and head in loops[outer].members
        ):
            skipping = _reached(following[outer], following, head)
            members = members if outer in skipping else set(loops.pop(outer).members)
        loops[head] = Body(frozenset(members), max(members), is_for)
    return Code(
        steps, targets, loops, names.count("PUSH_EXC_INFO") > names.count("WITH_EXCEPT_START")
    )
