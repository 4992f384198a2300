from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import assert_close, everything

import jaxspread as js

STORED = Path(__file__).parents[1] / "files" / "format1"


@pytest.fixture(scope="module")
def run():
    return js.evolve(js.brickwork(js.Poisson(0.6), 6), "X2", 4, observe=everything())


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def drawn(returned, ax):
    assert returned is ax and ax.get_xlabel() and ax.get_ylabel()
    ax.figure.canvas.draw()
    return [image.get_array() for image in ax.images] + [line.get_ydata() for line in ax.lines]


def test_light_cone(run, ax):
    assert_close(drawn(js.plot.light_cone(run, ax=ax), ax)[0], run["otoc"])


def test_otoc_cuts(run, ax):
    assert_close(drawn(js.plot.otoc(run, [3, 5], ax=ax), ax), run["otoc"][:, 3::2].T)


def test_relaxation(run, ax):
    exact, bound = drawn(js.plot.relaxation(run, ax=ax), ax)
    assert_close(exact, run["binary_distance"])
    assert_close(bound[1] / bound[0], 0.19596, 1e-5)


def test_sizes(run, ax):
    assert_close(
        drawn(js.plot.size_distribution(run, [4], ax=ax), ax)[0], run["size_distribution"][4]
    )


def test_wall(ax):
    wall = js.domain_wall(js.Poisson(0.6), 4)
    assert_close(drawn(js.plot.wall(wall, ax=ax), ax)[0], wall.excess)


def test_tangents_have_the_slope_of_the_gradient(ax):
    table = js.load(STORED / "sweep.nc")
    drawn(js.plot.sweep(table, tangents=1, ax=ax), ax)
    x, y = ax.lines[1].get_data()
    assert_close(
        np.diff(y) / np.diff(x), table["d_butterfly_velocity_d_alpha"].sel(alpha=x[1]).item()
    )


def test_history(ax):
    assert_close(
        drawn(js.plot.history(js.load(STORED / "optimization.nc"), ax=ax), ax)[-1][-1], 0.3, 1e-8
    )


def test_snapshots_and_validation(ax):
    run = js.evolve(js.grid(js.Haar(), (2, 3)), "X1", 4)
    assert_close(drawn(js.plot.snapshots(run, [4], ax=ax), ax)[0], run["otoc"][4].reshape(2, 3))
    assert all(
        panel.get_xlabel() for panel in js.plot.validation(js.load(STORED / "validation.nc"))
    )
    with pytest.raises(ValueError, match="add it to observe"):
        js.plot.relaxation(run)
