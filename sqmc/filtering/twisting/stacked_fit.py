"""Fits Gaussian proposals to a stack of short units, with no Python call for any one of them.

The passes are those of `gaussian_fit`. A unit drops out of them once it has settled. One that is
slow to settle, or that the scan has doubts of, is left for the caller to treat as a lone series.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import Frame, Rows
from sqmc.compiler.jit import lean_kernel
from sqmc.compiler.mapping import ByStep, ByUnit
from sqmc.filtering.twisting import gaussian_fit, gaussian_passes, gaussian_scan, scalar_passes
from sqmc.filtering.twisting.gaussian import LOG_DETERMINANT, Gaussian, log_integral, offset_size
from sqmc.filtering.twisting.gaussian_fitters import Laws, ScalarFitter, VectorFitter
from sqmc.filtering.twisting.gaussian_passes import RAISED, RENEW, Guess
from sqmc.filtering.twisting.gaussian_scan import N_FINDINGS, RAY_SIZE, Rays, ray_directions
from sqmc.interrupts import check_stop
from sqmc.statespace.stacks import Stack

#: The members of a proposal, and of a guess, that have a row a step.
TWIST_ROWS = ("centre", "gain", "root", "form", "tails")
_GUESS_ROWS = tuple(name for name in Guess._fields if name not in ("nodes", "values", "scratch"))


def by_step(arrays: Any, names: tuple[str, ...] = TWIST_ROWS) -> Any:
    """Mark some members of a named tuple, so that each unit gets its own steps of them."""
    return arrays._replace(**{name: ByStep(getattr(arrays, name)) for name in names})


class _Units:
    """Which of a stack's units the passes visit, and which have failed."""

    def __init__(self, stack: Stack) -> None:
        self.stack = stack
        self.lengths = np.diff(stack.edges)
        self.active = np.ones(len(self.lengths), bool)
        self.failed = ~self.active
        #: The rows of each unit's first step, and of its second if it has one.
        self.firsts = stack.edges[:-1]
        self.seconds = self.firsts + (self.lengths > 1)

    def call(self, kernel: Any, arguments: tuple[Any, ...], result: Any, frame: Frame) -> Any:
        check_stop()
        return self.stack.call(kernel, arguments, result, frame, np.flatnonzero(self.active)).T

    def fail(self, failures: NDArray[np.bool_]) -> None:
        self.failed |= self.active & failures
        self.active &= ~failures


class _ScalarFitter(ScalarFitter):
    """A `ScalarFitter` whose passes return a number for each unit."""

    def __init__(self, units: _Units) -> None:
        self.units = units
        super().__init__(units.stack.program, units.stack.y)

    def _forward(self, table: FloatArray, mode: int) -> Any:
        arguments = ByStep(table), *self._model, mode
        change, _ = self.units.call(scalar_passes.forward, arguments, 0.0, self.evaluator.frame)
        self.units.fail(change == RAISED)
        return change

    def _backward(self, ahead: bool, prior: FloatArray, findings: FloatArray) -> Any:
        # An empty table asks for no scan, and must stay empty.
        scan = [ByStep(one) if one.size else one for one in (prior, findings)]
        arguments = ByStep(self.table), *self._model, ByStep(self.y), ahead, self._scratch, *scan
        finished, loglik = self.units.call(
            scalar_passes.backward, arguments, (True, 0.0), self.evaluator.frame
        )
        self.units.fail(finished == 0)
        return loglik

    def start(self) -> None:
        super().start()
        _, sd = self.laws
        sd[self.units.firsts] = sd[self.units.seconds]


@lean_kernel
def _first_look_ahead(twist: Gaussian, frame: Frame, rows: Rows) -> float:
    rows.states[:, 0] = 0.0
    return (
        twist.carried[0, 0] if log_integral(twist, frame, rows, 0, 1, twist.carried[0]) else np.nan
    )


class _VectorFitter(VectorFitter):
    """A `VectorFitter` whose passes return a number for each unit."""

    def __init__(self, units: _Units) -> None:
        self.units = units
        super().__init__(units.stack.program, units.stack.y)

    def _call(self, kernel: Any, guess: Guess, result: Any, *middle: Any, last: Any = ()) -> Any:
        arrays = by_step(guess, _GUESS_ROWS), by_step(self._twist), *self._model
        arguments = *arrays, *middle, 0, ByUnit(self.units.lengths), *last
        return self.units.call(kernel, arguments, result, self.evaluator.frame)[0]

    def start(self) -> None:
        super().start()
        (_, root, joint), firsts = self.laws, self.units.firsts
        root[firsts] = root[self.units.seconds]
        joint[firsts] = 0.0
        joint[firsts, -root.shape[1] :, -root.shape[1] :] = root[firsts]

    def forward(self, mode: int = RENEW) -> Any:
        change = self._call(gaussian_passes.forward, self._guess, 0.0, mode)
        self.units.fail(change == RAISED)
        return change

    def backward(self, ahead: bool = True) -> Any:
        units, twist = self.units, self._twist
        finished = self._call(gaussian_passes.backward, self._guess, True, ByStep(self.y), ahead)
        units.fail(finished == 0)
        arguments = by_step(twist), *self._model
        first, _ = units.call(_first_look_ahead, arguments, 0.0, self.evaluator.frame)
        terms = self._guess.level + twist.tails[:, LOG_DETERMINANT] - twist.form[:, -1, -1] / 2
        return units.stack.by_unit(np.add, terms) + first

    def scan(self) -> FloatArray:
        self.backward()
        span = self._twist.links.size
        guess = self._guess._replace(
            nodes=np.zeros((span, RAY_SIZE)), values=np.zeros((2, RAY_SIZE))
        )
        rays = Rays(ray_directions(span), self._prior_mean, self._prior_root, np.zeros(RAY_SIZE))
        findings = np.zeros((len(self.y), N_FINDINGS))
        looks = ByStep(self.y), by_step(rays, ("prior_mean", "prior_root"))
        finished = self._call(gaussian_scan.scan, guess, True, *looks, last=[ByStep(findings)])
        self.units.fail(finished == 0)
        return findings


def _settle(stack: Stack, start: Laws | None, tolerance: float) -> tuple[Any, FloatArray]:
    """Return the fitter, and the log-likelihoods of the units' Gaussian models, (n,).

    The units that have settled are left active, and the others' log-likelihoods are NaN.
    """
    units = _Units(stack)
    fitter: Any = (_ScalarFitter if offset_size(stack.program.structure) == 1 else _VectorFitter)(
        units
    )
    if start is None or start[-1].shape != fitter.laws[-1].shape:
        fitter.start()
    else:
        fitter.resume(start)
    logliks = np.full(len(units.lengths), np.nan)
    for count in range(gaussian_fit.MAX_PASSES):
        latest = fitter.backward()
        before = [one.copy() for one in fitter.laws[1:] if count >= gaussian_fit.FREE_PASSES]
        change = fitter.forward()
        settled = units.active & (change < tolerance)
        logliks[settled] = latest[settled]
        units.active &= ~settled
        if not units.active.any():
            break
        moving = np.repeat(units.active, units.lengths)
        for factor, old in zip(fitter.laws[1:], before, strict=False):
            factor[moving] += (old[moving] - factor[moving]) * gaussian_fit.DAMPING
    units.active = ~(units.active | units.failed)
    return fitter, logliks


class SettledStack(NamedTuple):
    """Where the guesses came to rest, and each unit's approximate log-likelihood or NaN, (n,)."""

    laws: Laws
    logliks: FloatArray


def approximate_stack(stack: Stack, start: Laws | None) -> SettledStack:
    """Do for each unit what `gaussian_fit.approximate` does."""
    with np.errstate(all="ignore"):
        fitter, logliks = _settle(stack, start, gaussian_fit.AT_REST)
    regular = np.isfinite(logliks + stack.by_unit(np.maximum, fitter.roughness))
    if start is not None and not regular.all():
        fresh = approximate_stack(stack, None)
        if np.isfinite(fresh.logliks).sum() > regular.sum():
            return fresh
    return SettledStack(fitter.laws, np.where(regular, logliks, np.nan))


def fit_stack(stack: Stack, start: Laws | None) -> tuple[Gaussian, NDArray[np.bool_]]:
    """Return a proposal with a row for every step, and the units for which it is safe, (n,)."""
    with np.errstate(all="ignore"):
        fitter, _ = _settle(stack, start, gaussian_fit.TOLERANCE)
        findings = fitter.scan()
        safe = fitter.units.active & (stack.by_unit(np.maximum, fitter.roughness) < np.inf)
        for column, (limit, _) in gaussian_fit.LIMITS.items():
            # Within a short unit, dents have no time to fade.
            operation = np.add if column in gaussian_fit.DENTS else np.maximum
            safe &= ~(stack.by_unit(operation, findings[:, column]) > limit)
    if start is not None and not safe.all():
        fresh = fit_stack(stack, None)
        if fresh[1].sum() > safe.sum():
            return fresh
    return gaussian_fit.stretched_twist(fitter), safe
