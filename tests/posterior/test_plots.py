import io
from dataclasses import replace

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import pkjax as pk
from pkjax.components.units import Units
from tests.posterior.made import eight_points, family, from_labels, model, some_draws

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning"),
]
matplotlib.use("Agg")


@pytest.fixture
def post():
    return some_draws(eight_points(), np.s_[:6], 7)


def drawn(post, kind, **options):
    """The axis of one panel, rendered once without pyplot."""
    ax = Figure().subplots()
    assert post.plot(kind, ax, **options) is ax
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert ax.figure.axes == [ax]
    return ax


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_data()


def test_the_whole_figure_has_every_panel_and_changes_no_setting(post):
    theta = {"theta": np.random.default_rng(0).random(post.num_clusters.shape)}
    settings = dict(matplotlib.rcParams)
    figure = replace(post, _traces=post._traces._replace(hyperparameters=theta)).plot()
    figure.savefig(io.BytesIO(), format="svg")
    plt.close(figure)
    names = [ax.get_ylabel() for ax in figure.axes]
    assert names == ["density", "probability", "", "clusters", "log-likelihood", "theta"]
    assert dict(matplotlib.rcParams) == settings


@pytest.mark.parametrize("name", ["$x_1$", "a_b^", r"$\nothing^$"])
def test_the_density_is_drawn_under_the_users_name_as_text(post, name):
    ax = drawn(post, "data", names=[name])
    grid, curve = line(ax, "posterior mean")
    np.testing.assert_allclose(curve, post.density(grid))
    assert (ax.get_xlabel(), ax.xaxis.label.get_parse_math()) == (name, False)


def test_prior_and_posterior_of_k_are_drawn(post):
    ax = drawn(post, "num_clusters")
    k, prior = line(ax, "prior")
    np.testing.assert_allclose(prior, pk.prior_num_clusters(post.model.prior, 8)[k - 1])
    shares = {round(bar.get_center()[0]): bar.get_height() for bar in ax.patches}
    assert shares == pytest.approx(post.summary().num_clusters)


def test_the_similarity_matrix_is_ordered_by_cluster():
    ax = drawn(from_labels(np.tile([0, 1, 0, 1, 0], (1, 2, 1))), "similarity")
    ordered = np.array([0, 0, 0, 1, 1])
    np.testing.assert_array_equal(ax.images[0].get_array(), ordered[:, None] == ordered)


def test_traces_show_the_chosen_quantity(post):
    ax = drawn(post, "trace", quantity="log_likelihood")
    np.testing.assert_array_equal(ax.lines[2].get_xdata(), post.stored_draws)
    np.testing.assert_allclose(ax.lines[2].get_ydata(), post.log_likelihood()[2], rtol=1e-6)
    for options in ({"kind": "pie"}, {"quantity": "sigma"}):
        with pytest.raises(ValueError, match="must be one of"):
            post.plot(**options)


@pytest.mark.parametrize("data", [[3.0], [1e9] * 30, [*np.linspace(0, 1, 29), 1e6]])
def test_one_point_equal_points_and_an_outlier_are_drawn(data):
    post = from_labels(np.zeros((1, 1, len(data)), int), np.array(data), model(data[0]))
    post = replace(post, _units=Units(np.array(data[0]), np.ones(())))
    axes = {kind: drawn(post, kind) for kind in ("data", "num_clusters", "similarity", "trace")}
    assert np.ptp(axes["data"].get_xlim()) < 10
    assert ("1 row off the axis" in axes["data"].get_title("left")) == (data[-1] == 1e6)


def test_categories_are_drawn_as_probabilities_with_their_names_as_text():
    levels = ["$y^$", "no"]
    post = from_labels(np.zeros((1, 2, 5), int), np.array([0.0, 1, 1, 1, 0]))
    log_probs = np.log(np.full((1, 2, 2, 2), [0.2, 0.8], np.float32))
    post = replace(
        post,
        model=pk.Mixture(post.model.prior, pk.Categorical(levels)),
        _draws=post._draws._replace(params={"log_probs": log_probs}),
    )
    ax = drawn(post, "data")
    assert [tick.get_text() for tick in ax.get_xticklabels()] == levels
    np.testing.assert_allclose(line(ax, "posterior mean")[1], [0.25, 0.75], rtol=1e-5)


@pytest.mark.thorough
def test_a_table_is_coloured_by_cluster():
    post = family("mixed")
    ax = drawn(post, "data")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$x_1$", "visits")
    labels = post.partition().labels[~np.isnan(post.data[:, 0])]
    paint = ax.collections[0].get_facecolors()[:, :3]
    np.testing.assert_array_equal((paint[:, None] == paint).all(-1), labels[:, None] == labels)


@pytest.mark.thorough
def test_a_regression_has_its_mean_line():
    ax = drawn(family("regression"), "data")
    dose, mean = line(ax, "mean response")
    np.testing.assert_allclose(mean, family("regression").conditional_mean(dose))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("dose", "effect")
