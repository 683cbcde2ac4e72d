"""The exact score, from weighted paths that are replayed as functions of the parameters.

Write each path's noise as C (v, 1) + P^(-1/2) e, with the C and P of a Gaussian fit, and hold e
still as the parameters change. By Fisher's identity the score is the weighted mean of the slope of
the path's log density in e. That holds for any C and P, and for paths from any proposal. Where the
fit is good that density hardly depends on e, so the slope has little noise.
"""

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.compiler.calling import WIDTH, copy
from sqmc.compiler.jit import lean_kernel
from sqmc.compiler.kernel_types import Matrices, Matrix, Vector
from sqmc.filtering.genealogy import Paths
from sqmc.filtering.twisting.adjoint import Differentiator, loglik_gradient
from sqmc.filtering.twisting.expansions import usable
from sqmc.filtering.twisting.projection import nodes_of, project_to_rest
from sqmc.filtering.twisting.refinement import Aim
from sqmc.kernels.dense import LEFT_TRANSPOSED, add_multiple
from sqmc.kernels.products import add_to_block
from sqmc.maths import exp, ndtri
from sqmc.statespace.compilation.analysis.pullback import Wiring, load_observed, pull

_ROOT_TWO_PI = float(np.sqrt(2 * np.pi))
#: In standard deviations: a change in the laws that leaves singular ones a factor, and the offset.
_NEAR, _OFFSET = 1e-6, 0.05
_AIM = Aim(0.1, 0.03, smooth=True, max_passes=6)


@lean_kernel
def _sweep_back(
    move: Wiring,
    weigh: Wiring,
    y: Matrix,
    paths: Paths,
    counts: Vector,
    uniform: Vector,
    is_logged: Vector,
    feedback: Matrices,
    slopes: Matrices,
    scratch: Matrices,
    in_packed: Vector,
) -> bool:
    """Set ``slopes`` to the weighted derivatives in each noise, and leave the noise as variates.

    Later noise answers a change in the state by the ``feedback``, (T, n, d). ``counts`` and
    ``uniform`` say how many random numbers the first step and the others take, and of what kind.
    """
    size, n_paths = paths.states.shape[1:]
    costates, fed_back = scratch[0], scratch[1]
    for start in range(0, n_paths, move.frame[WIDTH]):
        count, weights = min(move.frame[WIDTH], n_paths - start), paths.weights[start:]
        costates[:] = 0.0
        for time in range(len(y) - 1, -1, -1):
            parents, n_noise = paths.states[max(time - 1, 0)], counts[min(time, 1)]
            is_observed = load_observed(weigh, y[time])
            for j in range(size):
                copy(parents[j, start:], weigh.block[j], count)
                copy(paths.states[time, j, start:], weigh.block[size + j], count)
                copy(parents[j, start:], move.block[j], count)
                copy(costates[j], move.seeds[j], count)
            if is_observed:
                copy(weights, weigh.seeds[0], count)
                if not pull(weigh, time, count, in_packed):
                    return False
                for j in range(size):
                    add_multiple(1.0, weigh.adjoints[size + j], move.seeds[j], count)
            for j in range(n_noise):
                copy(paths.noise[time, j, start:], move.block[2 * size + 1 + j], count)
            if not pull(move, time, count, in_packed):
                return False
            for j in range(n_noise):
                noise, own = paths.noise[time, j, start:], slopes[time, j, start:]
                adjoints = move.adjoints[2 * size + 1 + j]
                for i in range(count if uniform[min(time, 1)] else 0):
                    noise[i] = ndtri(noise[i])
                    adjoints[i] *= exp(-0.5 * noise[i] * noise[i]) / _ROOT_TWO_PI
                for i in range(count):
                    own[i] = adjoints[i] - weights[i] * noise[i]
            fed_back[:] = 0.0
            shape = size, n_noise, count
            add_to_block(fed_back, feedback[time], slopes[time, :, start:], shape, LEFT_TRANSPOSED)
            for j in range(size):
                for i in range(count):
                    costates[j, i] = fed_back[j, i] / (parents[j, start + i] if is_logged[j] else 1)
                add_multiple(1.0, move.adjoints[j], costates[j], count)
                add_multiple(1.0, weigh.adjoints[j], costates[j], count if is_observed else 0)
    return True


def _through_nodes(fit: Differentiator, moments: FloatArray) -> FloatArray:
    """Return the derivatives by way of the nodes, which follow the laws as the parameters change.

    Without them the replay's precisions would ignore a shift of the means, and that can be most of
    its noise. The fit is stationary in its moments, so this adjoint of it is the response of its
    gradient to nodes that are offset by the moments' derivatives (Domke, 2010).
    """
    expander, smoothed = fit.expander, fit.refined.smoothed
    shifts, spreads, sd = (
        moments[:, :-1, -1],
        moments[:, :-1, :-1],
        usable(smoothed.sd, smoothed.means.points),
    )
    if not (size := np.hypot(shifts / sd, np.einsum("tii->ti", spreads) / sd**2).max()) > 0:
        return np.zeros(expander.program.parameters.size)
    near = smoothed._replace(
        means=smoothed.means._replace(points=smoothed.means.points + _NEAR / size * shifts),
        covariances=smoothed.covariances + _NEAR / size * spreads,
    )
    slopes = [
        (a - b) / _NEAR
        for a, b in zip(nodes_of(expander, near), nodes_of(expander, smoothed), strict=True)
    ]
    up, down = (
        loglik_gradient(
            expander, project_to_rest(expander, smoothed, _AIM, [step * one for one in slopes])
        )
        for step in (_OFFSET, -_OFFSET)
    )
    return (up - down) * size / (2 * _OFFSET)


def replayed_score(fit: Differentiator, paths: Paths) -> FloatArray:
    """Return one estimate of the score in the packed parameters. It uses up the paths' noise."""
    expander, (path, _, _, directions, *_) = fit.expander, fit.moves
    size, structure = expander.size, expander.program.structure
    columns = slice(-1 - size, None)
    pulls, slopes = fit.pulls[:, :, columns], np.zeros(paths.noise.shape)
    in_packed = np.zeros(expander.program.parameters.size)
    if not _sweep_back(
        fit.move.wiring,
        fit.weigh.wiring,
        expander.y,
        paths,
        np.array([structure.n_initial_noise, structure.n_uniforms]),
        fit.twist.uniform,
        fit.is_logged,
        directions @ pulls[:, :, :-1],
        slopes,
        np.empty((2, size, fit.move.wiring.block.shape[1])),
        in_packed,
    ):
        raise fit.move.error()
    offsets = np.ones((len(slopes), size + 1, len(paths.weights)))
    offsets[1:, :size] = paths.states[:-1]
    offsets[1:, :size][:, fit.is_logged] = np.log(paths.states[:-1, fit.is_logged])
    offsets[1:, :size] -= path.points[:-1, -size:, None]
    offsets[0, :size], in_pulls = 0.0, np.zeros(fit.pulls.shape)
    in_pulls[:, :, columns] = directions.mT @ (slopes @ offsets.mT)
    # Integration by parts shows that both of these have mean zero, however poor the fit is.
    spread = directions.mT @ (slopes @ paths.noise.mT) @ directions - in_pulls @ fit.pulls.mT
    spread += (directions.mT * expander.taken[:, None]) @ directions
    adjoints = fit.through_recursion(0.0, in_pulls, -fit.covariances @ spread / 2)
    score = in_packed + fit.through_fit(adjoints)
    return score + _through_nodes(fit, adjoints.moments) if fit.refined.roots else score
