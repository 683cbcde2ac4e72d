"""Reads the coefficients of a linear Gaussian model off its draws, and checks that it is one."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import MOVE, OBSERVE, TIME
from sqmc.distributions.multivariate_normal import MvNormal
from sqmc.distributions.vectors import as_model_law
from sqmc.errors import ModelError
from sqmc.filtering.exact import probes
from sqmc.filtering.exact.square_root import Affine, Gaussians
from sqmc.statespace.compilation.analysis.pullback import Pullback
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.wording import at_step

#: A probe this long swamps any intercept, and dividing by it is exact. So a coefficient comes out
#: to the last bit, in any units.
_FAR = 2.0**300
#: The probe of a normal variate that must travel as a uniform, which is finest in its lower tail.
_NEAR = -2.0
_NEAR_UNIFORM = 0.5 * math.erfc(-_NEAR / math.sqrt(2.0))
#: An intercept this many times the noise costs that probe five digits, so Python repeats it.
_SWAMPED = 1e5
#: How many standard deviations from the state's mean each check may go.
_REACHES = np.array([0.5, 1.5, 1.5, 3.0, 3.0, 4.5])


class NoExactFilterError(ValueError):
    """A model is not of the kind that an exact filter needs."""


@functools.lru_cache(maxsize=16)
def _standard_checks(start: int, n_steps: int, n_axes: int) -> FloatArray:
    """Return the points at which to check, (n, axes, m), in standard deviations."""
    return np.random.default_rng(start).uniform(-1, 1, (n_steps, n_axes, len(_REACHES))) * _REACHES


class LinearLaw:
    """The initial law and transition (MOVE) or the observation (OBSERVE), over some steps.

    The input is the previous state for MOVE, and (previous state, state) for OBSERVE. ``needed``,
    of shape (n, size), says which entries of each step's draw matter. The others count as zero.
    """

    def __init__(
        self, evaluator: Evaluator, loop: int, start: int, needed: NDArray[np.bool_]
    ) -> None:
        structure = evaluator.structure
        self.evaluator, self.loop, self.needed = evaluator, loop, needed
        self.start, self.size = start, needed.shape[1]
        self.n_inputs = structure.dimension * (1 if loop == MOVE else 2)
        takes_normals = np.full(len(needed), structure.normal_move and loop == MOVE)
        if start == 0:
            takes_normals[0] = structure.normal_start and loop == MOVE
        drawn_row = structure.state_row if loop == MOVE else structure.noise_row
        self.wiring = probes.Wiring(
            loop, start, self.n_inputs, structure.noise_row, drawn_row, takes_normals, needed
        )
        self.coefficients = self._read()

    def _refusal(self, time: int) -> NoExactFilterError:
        method = "observation" if self.loop == OBSERVE else "transition" if time else "initial"
        return NoExactFilterError(
            "The Kalman filter needs Gaussian laws with linear means and variances that do not "
            f"depend on the state, but {type(self.evaluator.program.model).__name__}.{method} is "
            f"not such a law {at_step(time)}. Use sqmc.loglik, or sqmc.grid_filter for a scalar "
            "state."
        )

    def _draw(self, points: FloatArray) -> FloatArray:
        """Return the draws, (n, size, m), at points that stack inputs on normal variates."""
        evaluator, draws = self.evaluator, np.zeros((*self.needed.shape, points.shape[2]))
        outcome = probes.draw_at(evaluator.frame, evaluator.block, self.wiring, points, draws)
        if outcome == probes.RAISED:
            try:
                evaluator.raise_exception()
            except (ArithmeticError, ValueError) as error:
                raise self._refusal(evaluator.frame[TIME]) from error
        if outcome == probes.UNDEFINED:
            # In a covariance matrix, a missing entry's NaN spreads to the entries that follow it.
            for step in np.flatnonzero(np.isnan(draws).any(axis=(1, 2)) & ~self.needed.all(axis=1)):
                draws[step] = self._observe_in_python(step, points[: step + 1][-1])
        return draws

    def _observe_in_python(self, step: np.intp, points: FloatArray) -> FloatArray:
        """Return one step's present entries, (size, m), from the normal variates themselves."""
        program, present = self.evaluator.program, self.needed[step]
        structure, draws = program.structure, np.zeros((self.size, points.shape[1]))
        for column, point in enumerate(points.T):
            previous, state = point[: self.n_inputs].reshape(2, *structure.state_shape)
            seen = (state, previous) if structure.sees_previous else (state,)
            law = program.view.observation(self.start + int(step), *seen)
            law = as_model_law(law, "The observation's law")
            if type(law) is MvNormal:
                marginal = np.where(np.outer(present, present), law.cov, np.eye(self.size))
                law = MvNormal(law.mean, marginal, law.scale)
            if not law._gaussian:
                return np.full_like(draws, np.nan)
            normals = point[self.n_inputs :].reshape(structure.observation_shape)
            draws[:, column] = np.where(present, law._from_normal(normals[()]), 0.0)
        return draws

    def _probes(self) -> tuple[FloatArray, FloatArray]:
        """Return the origin and the axes as columns, and how far to go along each, (n, axes, 1)."""
        n_axes, takes_normals = self.n_inputs + self.size, self.wiring.takes_normals
        lengths = np.full((len(takes_normals), n_axes, 1), _FAR)
        lengths[~takes_normals, self.n_inputs :] = _NEAR
        return np.eye(n_axes, n_axes + 1, 1), lengths

    def _read(self) -> Affine:
        """Draw at the origin, and a long way along each axis of the input and of the noise."""
        n_inputs, (axes, lengths) = self.n_inputs, self._probes()
        draws = self._draw(lengths[:2] * axes)  # Only the first step can differ from the rest.
        intercept = draws[:, :, 0].copy()
        effects = (draws[:, :, 1:] - draws[:, :, :1]) / lengths.mT
        slope, root = effects[:, :, :n_inputs].copy(), effects[:, :, n_inputs:].copy()
        if self.loop == OBSERVE:
            swamped = np.abs(intercept) > _SWAMPED * np.abs(root).max(axis=2)
            for step in np.flatnonzero(swamped.any(axis=1)):
                far = self._observe_in_python(step, _FAR * axes[:, 1 + n_inputs :])
                if np.isfinite(far).all():
                    root[step] = (far - intercept[step, :, None]) / _FAR
        return Affine(intercept, slope, root)

    def pull_back(self, slopes: Affine) -> FloatArray:
        """Turn slopes in the coefficients into slopes in the packed parameters.

        Each coefficient is a difference of two draws, so this takes the slopes of the same draws.
        """
        (axes, lengths), wiring = self._probes(), self.wiring
        seeds = np.dstack([slopes.intercept, slopes.slope, slopes.root])
        seeds[:, :, 1:] /= lengths.mT
        seeds[:, :, 0] -= seeds[:, :, 1:].sum(axis=2)
        steps = np.flatnonzero(self.needed.any(axis=1))
        points = lengths[steps] * axes
        rows = np.zeros((len(steps), wiring.noise_row + self.size, axes.shape[1]))
        rows[:, : self.n_inputs], noise = points[:, : self.n_inputs], points[:, self.n_inputs :]
        uniforms = np.where(noise == 0, 0.5, _NEAR_UNIFORM)
        rows[:, wiring.noise_row :] = np.where(
            wiring.takes_normals[steps, None, None], noise, uniforms
        )
        pullback = Pullback(self.evaluator.program, self.loop)
        return pullback(self.start + steps, rows, seeds[steps], with_rows=False).in_packed

    def first_fault(self, *laws: Gaussians) -> tuple[int, ValueError] | None:
        """Check the coefficients with inputs from these laws. Return the first step that fails."""
        points = _standard_checks(self.start, len(self.needed), self.n_inputs + self.size).copy()
        for position, law in enumerate(laws):
            probes.spread_over(law, points, position * law.mean.shape[1])
        draws = self._draw(points)
        step = probes.first_miss(self.coefficients, points, draws)
        if step == len(draws):
            return None
        time, intercept = self.start + step, self.coefficients.intercept
        if np.isnan(intercept[step]).any() and np.isnan(draws[step]).all(axis=1).any():
            return time, ModelError(
                f"{at_step(time, capital=True)}, the "
                f"{'state' if self.loop == MOVE else 'observation'} drawn from "
                f"{self.evaluator.program.model!r} is NaN. Look for a missing covariate, a "
                "negative scale or a covariance that is not positive semi-definite."
            )
        return time, self._refusal(time)
