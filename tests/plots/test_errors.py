import io

import matplotlib.pyplot as plt
import numpy as np
import pytest

from sqmc.plots.errors import Curve, plot_errors

SIZES = np.array([100, 1000, 10000])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_points_bars_and_fit():
    mse = 1 / SIZES
    panel = plot_errors(SIZES, [Curve("SMC", mse, mse / 10, 2 * mse)], "Title").axes[0]
    points, _, (bars,) = panel.containers[0]
    np.testing.assert_array_equal(points.get_xydata().T, [SIZES, mse])
    ends = np.array(bars.get_segments())[:, :, 1]
    np.testing.assert_allclose(np.log(ends / mse[:, None]), [[-0.2, 0.2]] * 3)
    np.testing.assert_array_equal(panel.lines[-1].get_ydata(), 2 * mse)
    assert (panel.get_xscale(), panel.get_yscale()) == ("log", "log")
    assert [text.get_text() for text in panel.get_xticklabels()] == ["100", "1,000", "10,000"]
    assert [text.get_text() for text in panel.get_legend().get_texts()] == ["SMC"]


@pytest.mark.parametrize(("mse", "n_hidden"), [([np.inf, 0, 1], 2), ([0, 0, 0], 3)])
def test_errors_that_cannot_be_drawn_are_counted(mse, n_hidden):
    mse = np.array(mse, dtype=float)
    figure = plot_errors(SIZES, [Curve("SQMC", mse, mse / 10)], "Title", "Caption")
    figure.savefig(io.BytesIO(), dpi=20)
    assert f"Not drawn: {n_hidden} " in figure.axes[0].get_title()
    assert len(figure.axes[0].containers[0][0].get_xdata()) == 3 - n_hidden
