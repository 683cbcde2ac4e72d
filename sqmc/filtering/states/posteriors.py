"""Paths from one model, or from a posterior over its parameters."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.filtering.accuracy import SMALLER, Moments, distance
from sqmc.filtering.path_functions import Given
from sqmc.filtering.planner import anchor_at
from sqmc.filtering.states.paths import Request, Sample, sample_paths
from sqmc.kernels.random_bits import derive_seed
from sqmc.statespace.columns import columns_of, order_warnings
from sqmc.statespace.compilation.program import Program, covariates_of
from sqmc.statespace.model import Model, field_values
from sqmc.statespace.parameters import as_numbers

#: Each draw of the parameters costs a fit and a run, and gives this many of the paths.
_PATHS_A_DRAW = 8
#: Of this many random choices among the draws, the one most like the whole posterior is used.
_N_CHOICES = 200
#: The first few draws' runs are checked, and the rest are made like the most demanding of them.
_N_CHECKED, _FEWEST_PARTICLES = 3, 256
#: The accuracy stated is this many standard errors of the mean over the draws.
_STANDARD_ERRORS = 3.0


class Source(NamedTuple):
    """A model, and any equally weighted draws of its parameters, with the draws first."""

    model: Model
    draws: Mapping[str, FloatArray] | None
    #: The posterior's own reasons for distrust.
    warnings: tuple[str, ...] = ()


def _draws_of(posterior: Any) -> Mapping[str, Any] | None:
    if isinstance(chains := getattr(posterior, "posterior", None), Mapping):
        return {name: np.concatenate(list(own)) for name, own in chains.items()}
    draws = getattr(posterior, "draws", posterior)
    return draws if isinstance(draws, Mapping) else None


def source_of(model: Any, posterior: Any) -> Source:
    """Read a user's first argument and ``posterior``, either of which may hold the draws."""
    found = _draws_of(model if posterior is None and not isinstance(model, Mapping) else posterior)
    if posterior is None and not isinstance(model, Model) and found:
        model, posterior = getattr(model, "model", None), model
        if model is None:
            raise TypeError(
                "This posterior does not hold its model. Give the model first, and the posterior "
                "as posterior=."
            )
    if posterior is None:
        return Source(model, None)
    draws = {name: np.asarray(own) for name, own in (found or {}).items()}
    counts = {len(own) if own.ndim else 0 for own in draws.values()}
    if len(counts) != 1 or 0 in counts:
        raise TypeError(
            "posterior must be the result of sqmc.posterior, sqmc.pmmh or sqmc.fit, or map each "
            "parameter's name to the same number of draws."
        )
    doubts = getattr(posterior, "warnings", ())
    origin = "fit" if hasattr(posterior, "converged") else "posterior"
    swapped = order_warnings(columns_of(model)[0], columns_of(getattr(posterior, "model", None))[0])
    return Source(model, draws, (*swapped, *(f"From the {origin}: {one}" for one in doubts)))


def _representative(draws: Mapping[str, FloatArray], count: int, seed: int) -> list[int]:
    """Choose draws whose means and spreads are close to the posterior's."""
    table = np.hstack([own.reshape(len(own), -1) for own in draws.values()])
    ranks = table.argsort(axis=0).argsort(axis=0) / len(table) - 0.5
    features = np.hstack([ranks, 4 * np.square(ranks)])
    generator, repeats = np.random.default_rng(seed), math.ceil(count / len(table))
    pool = np.arange(len(table)).repeat(repeats)
    choices = [generator.choice(pool, count, replace=False) for _ in range(_N_CHOICES)]
    target = features.mean(axis=0)
    best = min(choices, key=lambda own: np.square(features[own].mean(axis=0) - target).sum())
    return best.tolist()


class Pooled(NamedTuple):
    """All the paths, in groups that each have the program that they were drawn from."""

    groups: list[tuple[Program, FloatArray]]
    #: How the most demanding group was drawn, with the warnings of all.
    sample: Sample


def pooled_paths(source: Source, request: Request, seed: int) -> Pooled:
    """Draw the paths, sharing them among draws of the parameters if there are any."""
    if source.draws is None:
        sample = sample_paths(request, seed)
        return Pooled([(request.program, sample.paths)], sample)
    shares = np.array_split(np.arange(request.n_paths), math.ceil(request.n_paths / _PATHS_A_DRAW))
    size = max(request.n_particles // SMALLER, min(request.n_particles, _FEWEST_PARTICLES))
    hardest: Sample | None = None
    groups, warnings = [], []
    for number, place in enumerate(_representative(source.draws, len(shares), seed)):
        values = {name: own[place] for name, own in source.draws.items()}
        program, count = Program(request.program.model.replace(**values)), len(shares[number])
        like = hardest if number >= _N_CHECKED else None
        if number == _N_CHECKED and like and like.plan and (like.plan.piloted or like.plan.summing):
            request = request._replace(anchor=anchor_at(like.plan, request.proposal, reuse=True))
        n_paths = count if like else max(size, count)
        own = request._replace(program=program, n_particles=size, n_paths=n_paths)
        sample = sample_paths(own, derive_seed(seed, number), like)
        groups.append((program, sample.paths[:count].copy()))
        warnings += sample.warnings[:1]
        if hardest is None or (not like and sample.n_particles > hardest.n_particles):
            hardest = sample
    assert hardest is not None
    if warnings:
        warnings = [f"At {len(warnings):,} of {len(groups):,} parameter draws: {warnings[0]}"]
    warnings += source.warnings
    return Pooled(groups, hardest._replace(warnings=warnings, exact=None, plan=None))


@np.errstate(all="ignore")
def pooled_accuracy(groups: list[FloatArray]) -> float:
    """Return the most error to expect of the mean of groups of draws, (P, steps, d), in its sds."""
    if len(groups) < 2:
        return math.inf
    means, together = np.array([own.mean(axis=0) for own in groups]), np.concatenate(groups)
    law = Moments(together.mean(axis=0), together.var(axis=0))
    errors = means.std(axis=0, ddof=1) / math.sqrt(len(groups))
    return _STANDARD_ERRORS * float(distance(errors, np.zeros_like(errors), law).max())


def shuffled(groups: list[FloatArray], seed: int) -> FloatArray:
    """Join groups of draws in a random order, which depends only on the seed and their number."""
    if len(groups) == 1:
        return groups[0]
    together = np.concatenate(groups)
    return together[np.random.default_rng(seed).permutation(len(together))]


def parameters_of(
    source: Source, groups: list[tuple[Program, FloatArray]], first: int, seed: int
) -> Given:
    """Return what each of the `shuffled` paths was drawn with, and covariates from step first."""
    fields = field_values(source.model)
    shared = {name: own for name, own in fields.items() if as_numbers(own) is not None}
    shared |= {name: rows[first:] for name, rows in covariates_of(source.model).items()}
    names = source.draws or ()
    free = [{name: getattr(program.model, name) for name in names} for program, _ in groups]
    owners = [np.full(len(paths), place) for place, (_, paths) in enumerate(groups)]
    return Given(shared=shared, draws=free, draw_of=shuffled(owners, seed))
