"""The usual tests that residuals are independent and normal (Durbin and Koopman, 2012, 2.12)."""

import math

import numpy as np

from sqmc.arguments import FloatArray, check_count
from sqmc.plots.residuals import autocorrelations

_TESTS = "ljung_box", "ljung_box_squares", "jarque_bera", "variance_ratio"
#: Fewer residuals than this are not tested. By default there are this many for each lag.
_FEWEST, _MOST_LAGS = 5, 10


def _ljung_box(values: FloatArray, lags: int) -> tuple[float, float]:
    """Each lag is weighed by the pairs that are present, so gaps leave the size as it is."""
    from scipy.special import chdtrc

    present = ~np.isnan(values)
    pairs = np.array([(present[lag:] & present[:-lag]).sum() for lag in range(1, lags + 1)])
    squares, n = np.square(autocorrelations(values, lags))[pairs > 0], present.sum()
    statistic = n * (n + 2) * (squares / pairs[pairs > 0]).sum()
    return float(statistic), float(chdtrc(len(squares), statistic))


@np.errstate(all="ignore")
def residual_tests(residuals: FloatArray, lags: int | None) -> dict[str, tuple[float, float]]:
    """Return each test's statistic and p-value, for residuals (T,) that may have NaN."""
    from scipy.special import chdtrc, fdtr, fdtrc

    present = residuals[np.isfinite(residuals)]
    if (n := len(present)) < _FEWEST:
        return dict.fromkeys(_TESTS, (math.nan, math.nan))
    lags = min(n // _FEWEST, _MOST_LAGS) if lags is None else check_count("lags", lags, 1, n - 1)
    scores = (present - present.mean()) / present.std()
    shape = n * (np.mean(scores**3) ** 2 / 6 + (np.mean(scores**4) - 3) ** 2 / 24)
    third = round(n / 3)
    ratio = np.square(present[-third:]).sum() / np.square(present[:third]).sum()
    tail = min(fdtr(third, third, ratio), fdtrc(third, third, ratio))
    found = (
        _ljung_box(residuals, lags),
        _ljung_box(np.square(residuals), lags),
        (float(shape), float(chdtrc(2, shape))),
        (float(ratio), float(2 * tail)),
    )
    return dict(zip(_TESTS, found, strict=True))
