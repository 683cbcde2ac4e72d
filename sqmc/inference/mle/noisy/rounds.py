"""One round of each stage of the search. Either takes O(k) runs for k coordinates."""

import math

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.inference.mle.climbers import UNDETERMINED
from sqmc.inference.mle.noisy.regression import Regression, Sample
from sqmc.inference.mle.noisy.stars import Scores, noise_of, odd_and_even, star_points, variances_of
from sqmc.inference.mle.noisy.state import Kept, Stage
from sqmc.inference.mle.noisy.walk import GROWTH, Walk
from sqmc.replication.summaries import standard_error

#: The most Monte Carlo error that is ever accepted in the maximum's place, in standard errors.
WORST_ERROR = 0.25
#: A round that settles has at least this many arms, and the regression at most so many points.
_FEWEST_ARMS, _MOST_POINTS = 16, 400
#: Where arms change the value by more than this, no polynomial describes it.
_WILD = 25.0
#: A step this short, in standard errors, leaves the curvature as it was measured.
_NEGLIGIBLE_STEP = 0.15
#: An axis has settled once a round changes its length by less than this factor.
_STEADY = 1.8
#: The outer product's weight in the regression's guess. It has the greater one while a round cuts
#: some curvature to this share, since axes that are still growing give errors that are too small.
_OUTER_WEIGHT, _WEIGHT_WHILE_GROWING, _GROWING = 0.5, 0.75, 0.45
#: Past this many times the centre's variance, longer arms add more noise than signal, unless their
#: own is as slight as the second number.
_MOST_ADDED_NOISE, _SLIGHT = 2.5, 0.1
#: The share of the drift that a round keeps, and the most by which it lengthens the arms.
_MEMORY, _MOST_STRETCH = 0.6, 2.5
#: The outer product may propose at most this many times the curvature that the last round found.
_MOST_RISE = 2.0
#: The last check goes along this many directions, with so many pairs of seeds.
_N_CHECKED, _N_PAIRS = 2, 4
#: The least and the greatest factor by which a round changes the arms' length.
_RESIZING = 0.6, 1.4


def climb(walk: Walk) -> None:
    """Take a step of the method of scoring, from one star along the principal axes."""
    state, size = walk.state, len(walk.state.point)
    length = state.radius
    arms = length * walk.axes(1 / length)
    if (star := walk.star(arms)) is None:
        return
    state.noise = noise_of([star])
    # The drop along an arm should be a run's error, but not any that the arm's own length causes.
    state.radius = max(1.0, (4 * min(state.noise, 2 * star.shortfalls[0])) ** 0.25)
    scores = Scores.of([star], [np.eye(size)])
    slope, bend = odd_and_even(star.values.mean(axis=1))

    # The outer product's diagonal gives way where second differences clearly disagree with it.
    outer = scores.outer  # Its noise only makes the steps more cautious.
    own, doubt = np.diag(outer), 2 * math.sqrt(3 * state.noise)
    diagonal = np.clip(own, -bend - doubt, np.abs(bend) + doubt)
    shrunk = np.sqrt(np.minimum(diagonal, own) / np.maximum(own, 1e-300))
    curvature = outer * np.outer(shrunk, shrunk) + np.diag(np.maximum(diagonal - own, 0.0))
    sizes, directions = np.linalg.eigh(curvature)
    walk.set_root(arms @ directions / np.sqrt(np.maximum(sizes, GROWTH**-2)))

    changes = np.linalg.svd(np.linalg.solve(arms, length * walk.axes(1 / length)))[1]
    gain = walk.advance(slope @ np.linalg.solve(arms, state.root), scores, arms)
    fitted = changes.min() > 1 / GROWTH and changes.max() < GROWTH - 1
    if gain > 1 + size / 4 + math.sqrt(state.noise) or not fitted:
        return
    if not (walk.bias > WORST_ERROR and walk.add_particles()) and not walk.leaves_plateau():
        state.stage, state.radius, state.is_growing = Stage.SETTLING, _longest_arm(walk), True


def _longest_arm(walk: Walk) -> float:
    """Return it in standard errors. In many dimensions little of it lies along any one axis."""
    return float(len(walk.state.point) ** (1 / 3))


def _longest_axis(walk: Walk) -> float:
    """Return it in reaches, such that an arm moves a coordinate by about half of one."""
    return math.sqrt(_longest_arm(walk)) / 2


def _sample(walk: Walk, axes: FloatArray) -> Scores | None:
    """Add stars in random directions to those that are kept, and return their scores."""
    state, size = walk.state, len(axes)
    # Steps that keep one direction suggest that its curvature is overrated, which short arms would
    # take long to show. So they are drawn out along it, as by Hansen and Ostermeier (2001).
    drift = np.linalg.solve(axes, state.drift)
    length = max(float(np.linalg.norm(drift)), 1.0)
    stretch = np.eye(size) + (min(length, _MOST_STRETCH) - 1) * np.outer(drift, drift) / length**2
    generator, stars, arms = np.random.default_rng(walk.new_seeds(1)), [], []
    for _ in range(max(math.ceil(_FEWEST_ARMS / size), 2)):
        arms.append(state.radius * stretch @ np.linalg.qr(generator.normal(size=(size, size)))[0])
        if (star := walk.star(axes @ arms[-1])) is None:
            return None
        if (change := np.median(np.abs(star.values - star.values[0]))) > _WILD:
            walk.set_root(axes @ arms[-1] / math.sqrt(change))
            state.stage, state.kept, state.radius = Stage.CLIMBING, [], 1.0
            return None
        stars.append(star)
    state.noise = noise_of(stars)
    for star, own in zip(stars, arms, strict=True):
        state.kept.append(Kept(star_points(state.point, axes @ own), star, state.noise))
    del state.kept[: -max(_MOST_POINTS // (2 * size + 1), len(stars))]
    if len({star.terms.shape for star in stars}) > 1:
        none = np.zeros((*stars[0].values.shape, 1))
        stars = [star._replace(terms=none, ahead=none) for star in stars]
    return Scores.of(stars, arms)


def _kept_sample(walk: Walk, axes: FloatArray, scores: Scores | None = None) -> Sample:
    """Return the runs that are kept, in units of some axes, and straightened by any scores."""
    state, parts = walk.state, []
    for level, (points, runs, noise) in enumerate(state.kept):
        offsets = np.linalg.solve(axes, (points - state.point).T).T.astype(float)
        if scores:
            offsets = scores.straightened(offsets, runs.terms.mean(axis=1))
        values, levels = runs.values.mean(axis=1), np.full(len(points), level)
        parts.append((offsets, values - values[0], variances_of(runs, noise), levels))
    return Sample(*map(np.concatenate, zip(*parts, strict=True)))


def _last_curvature(walk: Walk, axes: FloatArray) -> FloatArray:
    """Return the curvature that the root stands for, in units of its axes once they are cut."""
    return np.diag(walk.in_reaches(axes) / walk.lengths) ** 2


def _regress(walk: Walk, axes: FloatArray, scores: Scores) -> Regression:
    """Regress on the offsets as they are or straightened, whichever explains the runs better."""
    # The outer product is noisy, and is not the curvature if the model is wrong. So the last
    # round's finding is averaged in, and the runs can overrule it in the end.
    sizes, directions = np.linalg.eigh(scores.information)
    proposed = directions * np.minimum(sizes, _MOST_RISE) @ directions.T
    weight = _WEIGHT_WHILE_GROWING if walk.state.is_growing else _OUTER_WEIGHT
    guess = weight * proposed + (1 - weight) * _last_curvature(walk, axes)
    n_observed = walk.surface.n_observed
    fits = [Regression(_kept_sample(walk, axes, own), guess, n_observed) for own in (None, scores)]
    return max(fits, key=lambda fit: fit.log_evidence)


def _renew_root(walk: Walk, axes: FloatArray, fitted: Regression) -> bool:
    """Take the regression's curvature, but none below its own error. Say if little has changed."""
    before = walk.state.root
    old = np.linalg.solve(axes, before)
    sizes, turn = np.linalg.eigh(old.T @ fitted.curvature @ old)
    sizes = np.maximum(sizes, np.clip(fitted.curvature_errors(old @ turn), 1 / GROWTH, 1.0))
    lengths = walk.in_reaches(before @ turn) / np.sqrt(sizes)
    walk.state.is_growing = bool(((sizes < _GROWING) & (lengths < UNDETERMINED / 2)).any())
    walk.set_root(before @ turn / np.sqrt(sizes))
    walk.state.root = walk.axes(2 * UNDETERMINED)
    steady = (lengths > UNDETERMINED) | (np.abs(np.log(sizes)) < 2 * math.log(_STEADY))
    return bool(steady.all()) and not walk.state.is_growing


def settle(walk: Walk) -> None:
    """Add runs to the regression, take its Newton step, and note how well the maximum is known."""
    state, centre = walk.state, walk.state.point
    longest = _longest_axis(walk)
    axes, state.is_near, state.is_noisy = walk.axes(longest), False, False
    if (scores := _sample(walk, axes)) is None:
        return
    fitted = _regress(walk, axes, scores)
    steady = _renew_root(walk, axes, fitted)

    # The rest is judged along the new principal axes, each cut to the length that is sampled.
    shares = np.minimum(longest / walk.lengths, 1.0)
    directions = np.linalg.solve(axes, state.root * shares).astype(float)
    slope = fitted.slope @ directions
    errors = np.sqrt(np.abs((fitted.slope_covariance @ directions * directions).sum(axis=0)))
    state.place_error = math.hypot(math.sqrt(np.mean(errors**2)), walk.bias)
    state.curvature_error = math.sqrt(np.mean(fitted.curvature_errors(directions) ** 2))
    state.misfit = fitted.misfit(1.0)

    # Where the curvature is no greater than the slope's error, a full step would be noise. Nor
    # does a search wander along an axis that may yet prove to be flat.
    damped = np.maximum(shares**2, np.minimum(2 * errors, 1.0))
    doubtful = (np.linalg.norm(directions, axis=0) > _STEADY) | (walk.lengths > UNDETERMINED)
    step = np.where(doubtful & (np.abs(slope) < 2 * errors + 0.01), 0.0, slope / damped)
    if np.linalg.norm(step) > state.radius:
        walk.advance(step * shares, scores, axes)
    else:
        state.point = centre + state.root @ (step * shares)
    state.drift = _MEMORY * state.drift + state.point - centre

    # Longer arms drown the noise, and shorter ones the departure from a quadratic.
    balance = ((state.noise / 2 + 1e-9) / fitted.misfit(state.radius)) ** (1 / 6)
    shortfalls = np.array([one.runs.shortfalls for one in state.kept[-2:]]) + _SLIGHT
    room = (_MOST_ADDED_NOISE * shortfalls[:, 0].mean() / np.median(shortfalls)) ** (1 / 3)
    change = float(np.clip(min(balance, room), *_RESIZING))
    state.radius = min(state.radius * change, _longest_arm(walk))
    signal, doubt = np.sum(slope**2 / damped), np.sum(errors**2 / damped) + _NEGLIGIBLE_STEP**2
    state.is_near = bool(signal < 3 * doubt and steady)
    state.is_noisy = bool(signal < 4 * doubt and balance > _RESIZING[0])


def is_overrated(walk: Walk) -> bool:
    """Measure the curvature afresh where the kept runs give it least support, and cut any excess.

    A regression leans on its guess. If that is much too large in one direction, a slope there
    looks negligible, and the search would end early with a standard error that is too small.
    """
    state, axes = walk.state, walk.axes(_longest_axis(walk))
    claimed = _last_curvature(walk, axes)
    fitted = Regression(_kept_sample(walk, axes), claimed, walk.surface.n_observed)
    arms = state.radius * np.linalg.eigh(fitted.curvature - claimed)[1][:, :_N_CHECKED]
    points = star_points(state.point, axes @ arms)
    values = np.hstack([walk.run(points).values for _ in range(_N_PAIRS)])
    if not np.isfinite(values).all():
        return False
    bends, expected = -odd_and_even(values)[1], (claimed @ arms * arms).sum(axis=0)
    found, errors = bends.mean(axis=1), standard_error(bends.T)
    excess = expected - found > np.maximum(expected / 2, 3 * errors + _NEGLIGIBLE_STEP**4)
    if not excess.any():
        return False
    for arm, share in zip(arms.T[excess], (found / expected)[excess], strict=True):
        along = np.linalg.solve(state.root, axes @ arm)
        growth = 1 / math.sqrt(max(share, 1 / GROWTH)) - 1
        walk.set_root(state.root + growth * np.outer(axes @ arm, along) / (along @ along))
    state.is_near = False
    return True
