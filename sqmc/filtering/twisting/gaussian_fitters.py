"""The working arrays of a Gaussian fit, and the calls of its compiled passes."""

import math
from typing import TypeAlias

import numpy as np

from sqmc.arguments import FloatArray, check_memory
from sqmc.compiler.calling import MOVE, WEIGH
from sqmc.filtering.pacing import pieces
from sqmc.filtering.twisting import gaussian_passes, gaussian_scan, scalar_passes
from sqmc.filtering.twisting.gaussian import (
    LOG_DETERMINANT,
    N_SCRATCH,
    Gaussian,
    flat_gaussian,
    log_integral,
    offset_size,
)
from sqmc.filtering.twisting.gaussian_passes import RAISED, RENEW, START, Guess
from sqmc.filtering.twisting.gaussian_scan import N_FINDINGS, RAY_SIZE, Rays, ray_directions
from sqmc.filtering.twisting.links import IDENTITY, LOG
from sqmc.filtering.twisting.scalar_passes import MEAN, MOVEMENT, RADIUS, ROUGHNESS, SD
from sqmc.interrupts import check_stop
from sqmc.kernels.quadratic import standard_nodes
from sqmc.statespace.compilation.evaluator import Evaluator
from sqmc.statespace.compilation.program import Program
from sqmc.wording import option

#: The guesses at the smoothing laws: their means, and then their covariance factors.
Laws: TypeAlias = tuple[FloatArray, ...]

_FIRST_RADIUS = 6.0
#: Where the transition has no noise, the first guess has this share of the prior's sd. The
#: observation's curvature must be seen in every direction, or the next guess is as wide as the
#: prior there. At this width it stands clear of rounding, and a wide prior does not overflow.
_SLIVER = 1e-5
_NO_SCAN = np.zeros((0, 0))


class ScalarFitter:
    """Fits a scalar state that the observation sees alone."""

    def __init__(self, program: Program, y: FloatArray) -> None:
        self.y = y
        self.evaluator = Evaluator(program, (MOVE, WEIGH), RAY_SIZE)
        link = LOG if any(program.structure.log_scale or ()) else IDENTITY
        self._model = self.evaluator.frame, self.evaluator.rows, link
        self.table = np.zeros((len(y), scalar_passes.N_COLUMNS))
        self._scratch = np.zeros((scalar_passes.N_ROWS, RAY_SIZE))
        self.laws: Laws = self.table[:, MEAN], self.table[:, SD]
        self.roughness = self.table[:, ROUGHNESS]

    def _forward(self, table: FloatArray, mode: int) -> float:
        check_stop()
        change = scalar_passes.forward(table, *self._model, mode)
        if change == RAISED:
            self.evaluator.raise_exception()
        return change

    def _backward(self, ahead: bool, prior: FloatArray, findings: FloatArray) -> float:
        finished, loglik = scalar_passes.backward(
            self.table, *self._model, self.y, ahead, self._scratch, prior, findings
        )
        if not finished:
            self.evaluator.raise_exception()
        return loglik

    def _prior(self) -> FloatArray:
        prior = np.zeros(self.table.shape)
        self._forward(prior, RENEW)
        return prior

    def start(self) -> None:
        """Centre the guesses on the prior's path, each as wide as one transition."""
        self._forward(self.table, START)
        _, sd = self.laws
        sd[0] = sd[:2][-1]  # The initial law may be diffuse, and wide nodes give a useless fit.
        if not sd.all():
            np.copyto(sd, _SLIVER * np.nan_to_num(self._prior()[:, SD], posinf=0.0), where=sd == 0)
        self.resume(self.laws)

    def resume(self, laws: Laws) -> None:
        """Start from the guesses of another fit."""
        self.table[:, MEAN], self.table[:, SD] = laws
        self.table[:, RADIUS] = _FIRST_RADIUS
        self.table[:, MOVEMENT] = 0.0

    def forward(self) -> float:
        """Renew the guesses, and return their largest change."""
        return self._forward(self.table, RENEW)

    def backward(self, ahead: bool = True) -> float:
        """Fit psi, and return the log-likelihood of the Gaussian model that it makes."""
        return self._backward(ahead, _NO_SCAN, _NO_SCAN)

    def scan(self) -> FloatArray:
        """Fit psi once more, and return the scan's findings, (T, columns)."""
        findings = np.zeros((len(self.y), N_FINDINGS))
        self._backward(True, self._prior(), findings)
        return findings

    def twist(self) -> Gaussian:
        """Return the proposal that psi makes."""
        twist = flat_gaussian(self.evaluator.structure, len(self.y))
        scalar_passes.set_twist(self.table, twist)
        return twist


class VectorFitter:
    """Fits any other state, with the methods of `ScalarFitter`."""

    def __init__(self, program: Program, y: FloatArray) -> None:
        size, span, n_steps = program.structure.dimension, offset_size(program.structure), len(y)
        remedy = (
            f"Use {option('proposal', 'bootstrap')}, whose memory does not grow with the series."
        )
        check_memory(8 * n_steps * 24 * (span + 1) ** 2, "Twisting", remedy)
        nodes = standard_nodes(span)
        self.y = y
        self.evaluator = Evaluator(program, (MOVE, WEIGH), nodes.shape[1])
        self._twist = flat_gaussian(program.structure, n_steps).for_width(
            self.evaluator.block.shape[1]
        )
        self._guess = guess = Guess(
            mean=np.zeros((n_steps, size)),
            root=np.zeros((n_steps, size, size)),
            joint=np.zeros((n_steps, span, span)),
            noise_root=np.zeros((n_steps, span + 1, size)),
            radius=np.full(n_steps, np.inf),
            movement=np.zeros((n_steps, size)),
            psi=np.zeros((n_steps, span + 1, span + 1)),
            level=np.zeros(n_steps),
            roughness=np.zeros(n_steps),
            nodes=nodes,
            values=np.zeros((2, nodes.shape[1])),
            scratch=np.zeros((N_SCRATCH, span + 1, span + 1)),
        )
        self._model = self.evaluator.frame, self.evaluator.rows
        self.laws: Laws = guess.mean, guess.root, guess.joint
        self.roughness = guess.roughness
        self.forward()  # With no psi yet, this finds the prior's laws and the transitions' noise.
        self._prior_mean = np.hstack([np.roll(guess.mean, 1, axis=0), guess.mean])[:, -span:].copy()
        self._prior_root = guess.joint.copy()

    def start(self) -> None:
        guess, size = self._guess, self._guess.mean.shape[1]
        guess.radius[:] = np.inf
        self.forward(START)
        guess.root[0] = guess.root[:2][-1]
        diagonal = np.einsum("tii->ti", guess.root)
        if not diagonal.all():
            prior_sd = np.linalg.norm(self._prior_root[:, -size:], axis=2)
            np.copyto(diagonal, _SLIVER * np.nan_to_num(prior_sd, posinf=0.0), where=diagonal == 0)
        guess.joint[:] = 0.0
        guess.joint[1:, :size, :size] = guess.root[:-1]
        guess.joint[:, -size:, -size:] = guess.root
        self.resume(self.laws)

    def resume(self, laws: Laws) -> None:
        for own, given in zip(self.laws, laws, strict=True):
            own[:] = given
        self._guess.radius[:] = _FIRST_RADIUS
        self._guess.movement[:] = 0.0

    def forward(self, mode: int = RENEW) -> float:
        change = 0.0
        for steps in pieces(len(self.y), self._guess.nodes.size):
            own = gaussian_passes.forward(self._guess, self._twist, *self._model, mode, *steps)
            if own == RAISED:
                self.evaluator.raise_exception()
            change = max(change, own)
        return change

    def backward(self, ahead: bool = True) -> float:
        n_steps, twist = len(self.y), self._twist
        for start, stop in pieces(n_steps, self._guess.nodes.size):
            steps = n_steps - stop, n_steps - start
            if not gaussian_passes.backward(
                self._guess, twist, *self._model, self.y, ahead, *steps
            ):
                self.evaluator.raise_exception()
        self.evaluator.rows.states[:, 0] = 0.0
        if not log_integral(twist, *self._model, 0, 1, twist.carried[0]):
            self.evaluator.raise_exception()
        with np.errstate(all="ignore"):
            terms = self._guess.level + twist.tails[:, LOG_DETERMINANT] - twist.form[:, -1, -1] / 2
            loglik = float(terms.sum() + twist.carried[0, 0])
        return loglik if math.isfinite(loglik) else math.nan

    def scan(self) -> FloatArray:
        self.backward()
        span = self._twist.links.size
        guess = self._guess._replace(
            nodes=np.zeros((span, RAY_SIZE)), values=np.zeros((2, RAY_SIZE))
        )
        rays = Rays(ray_directions(span), self._prior_mean, self._prior_root, np.zeros(RAY_SIZE))
        findings = np.zeros((len(self.y), N_FINDINGS))
        for steps in pieces(len(self.y), rays.directions.size * RAY_SIZE):
            if not gaussian_scan.scan(
                guess, self._twist, *self._model, self.y, rays, *steps, findings
            ):
                self.evaluator.raise_exception()
        return findings

    def twist(self) -> Gaussian:
        return self._twist


Fitter: TypeAlias = ScalarFitter | VectorFitter


def first_law(laws: Laws) -> tuple[FloatArray, FloatArray]:
    """Return the mean, (d,), and the covariance factor, (d, d), of the guess at step 0."""
    return np.atleast_1d(laws[0][0]), np.atleast_2d(laws[1][0])


def new_fitter(program: Program, y: FloatArray) -> Fitter:
    """Return the fitter for a model's state, and observations of shape (T, k)."""
    return (ScalarFitter if offset_size(program.structure) == 1 else VectorFitter)(program, y)
