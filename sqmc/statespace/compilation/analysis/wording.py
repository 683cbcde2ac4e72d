"""Puts a model's facts in plain words."""

import itertools
from collections.abc import Sequence

from sqmc.statespace.compilation.analysis.facts import Facts

_MOST_NAMED = 6


def _named(components: Sequence[int], names: Sequence[str]) -> str:
    """Return a list of components, with long runs of them shortened."""
    parts: list[str] = []
    for _, pairs in itertools.groupby(enumerate(components), lambda pair: pair[1] - pair[0]):
        run = [names[j] for _, j in pairs]
        parts += run if len(run) <= 3 else [f"{run[0]} to {run[-1]}"]
    if len(parts) > _MOST_NAMED:
        return f"{', '.join(parts[:_MOST_NAMED])} and others, {len(components)} in all,"
    return parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} and {parts[-1]}"


def describe(facts: Facts, names: Sequence[str]) -> list[str]:
    """Return sentences about a state whose components have these names."""

    def say(components: Sequence[int], of_one: str, of_many: str) -> list[str]:
        if len(components) == len(names):
            return [f"{'The state' if len(names) == 1 else 'Every component'} {of_one}."]
        if len(components) == 1:
            return [f"The component {_named(components, names)} {of_one}."]
        return [f"The components {_named(components, names)} {of_many}."] if components else []

    if facts.is_linear_gaussian:
        sentences = ["The model is linear and Gaussian."]
    else:
        given = [j for j in facts.linear if j not in facts.linear_alone]
        sentences = say(facts.linear_alone, "is linear and Gaussian", "are linear and Gaussian")
        wording = "linear and Gaussian, given the others"
        sentences += say(given, f"is {wording}", f"are {wording}")
    sentences += say(facts.whole, "is a whole number", "are whole numbers")
    sentences += say(facts.deterministic, "moves without noise", "move without noise")
    wording = "noise that does not depend on the state"
    sentences += say(facts.constant_noise, f"has {wording}", f"have {wording}")
    if 1 < len(facts.groups) == len(names):
        sentences.append("The components never interact.")
    elif len(facts.groups) > 1:
        shown = [_named(group, names).rstrip(",") for group in facts.groups[:3]]
        listed = "; ".join([*shown, *["and so on"] * (len(facts.groups) > 3)])
        sentences.append(
            f"The state falls into {len(facts.groups)} groups that never interact: {listed}."
        )
    smoothness = "is smooth" if facts.is_smooth else "may have jumps or kinks"
    return [*sentences, f"The move {smoothness}."]
