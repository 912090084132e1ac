import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import numpyro.distributions as dist
import pytest

import pkjax as pk
from pkjax.posterior.storage.model_json import Foreign, agree, from_json, to_json
from tests.exactness import POINTS, lognormal_tilt
from tests.posterior.made import eight_points, family, from_labels, some_draws, student

FORMAT_1 = Path(__file__).with_name("format_1.nc")


def assert_same(loaded, post):
    assert str(loaded) == str(post)
    assert loaded.run == post.run
    for name in (
        "data",
        "num_clusters",
        "hyperparameters",
        "rates",
        "stored_draws",
        "labels",
        "weights",
        "surplus",
        "params",
    ):
        np.testing.assert_equal(getattr(loaded, name), getattr(post, name))
    assert (loaded.labels.dtype, loaded.weights.dtype) == (post.labels.dtype, post.weights.dtype)
    assert loaded.lpml() == post.lpml()


@pytest.fixture
def saved(tmp_path):
    post = from_labels(np.random.default_rng(0).integers(3, size=(2, 300, 20)))
    post.save(tmp_path / "post.nc")
    return tmp_path / "post.nc"


@pytest.mark.parametrize("units", [(), (1e9, 1.0), (0.0, 1e-10)])
def test_a_loaded_posterior_gives_the_same_answers(tmp_path, units):
    post = some_draws(eight_points(*units), np.s_[:3], 7)
    post.save(str(tmp_path / "post.nc"))
    loaded = pk.load(tmp_path / "post.nc")
    assert_same(loaded, post)
    np.testing.assert_array_equal(loaded.density_band(post.data), post.density_band(post.data))
    assert str(loaded.partition()) == str(post.partition())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["regression", "mixed"])
@pytest.mark.thorough
def test_other_families_load_with_their_names(tmp_path, name):
    family(name).save(tmp_path / "post.nc")
    assert_same(pk.load(tmp_path / "post.nc"), family(name))


@pytest.mark.thorough
def test_a_model_with_the_users_functions_is_passed_to_load(tmp_path):
    post, path = family("custom"), tmp_path / "post.nc"
    post.save(path)
    with pytest.raises(ValueError, match=r"your own code.*model=model"):
        pk.load(path)
    with pytest.raises(ValueError, match="another model"):
        pk.load(path, pk.Mixture(pk.PitmanYor(0.2, 1.0), student()))
    loaded = pk.load(path, model=pk.Mixture(pk.PitmanYor(0.1, 1.0), student()))
    assert_same(loaded, post)
    assert loaded.model.component.columns == ("size",)


@pytest.mark.parametrize(
    "part",
    [
        lambda: pk.PitmanYor(dist.Beta(2, 2), dist.Gamma(2.0, 0.5)),
        lambda: pk.DirichletProcess(dist.TruncatedNormal(1.0, 2.0, low=0.0)),
        lambda: pk.NormalizedStable(dist.Uniform(0.1, 0.9)),
        lambda: pk.NormalizedGeneralizedGamma(0.3, dist.LogNormal(np.float32(0.1), 1)),
        lambda: pk.LogBeta(dist.Exponential(1.0), dist.InverseGamma(3.0, 2.0)),
        lambda: pk.NormalKnownVariance(1 / 3, 2.5, 0.7),
        lambda: pk.MultivariateNormal([0, 1], 0.1, 4, [[2, 0.3], [0.3, 1]], columns=["a", "b"]),
        lambda: pk.Product({"n/a": pk.Poisson(1, 2), "k": pk.Categorical([True, "1", 2.5])}),
    ],
)
@pytest.mark.slow
def test_every_built_in_model_survives_json(part):
    text = json.dumps(to_json(part()), allow_nan=False)
    again = from_json(json.loads(text))
    assert repr(again) == repr(part())
    assert json.dumps(to_json(again)) == text


def test_only_priors_families_and_distributions_are_built():
    tilted = to_json(pk.StablePK(0.6, lognormal_tilt))
    with pytest.raises(Foreign, match="lognormal_tilt"):
        from_json(tilted)
    assert not agree(tilted, to_json(pk.StablePK(0.5, lognormal_tilt)))
    for entry in ({"class": "load"}, {"distribution": "kl_divergence"}):
        with pytest.raises((ValueError, Foreign), match=r"unknown entry|^load$"):
            from_json(entry | {"fields": {}})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_opens_the_file(tmp_path):
    import arviz

    post = some_draws(eight_points(), np.s_[:3], 7)
    post.save(tmp_path / "post.nc")
    opened = arviz.from_netcdf(str(tmp_path / "post.nc"))
    assert opened["posterior"]["num_clusters"].dims == ("chain", "draw")
    np.testing.assert_array_equal(opened["posterior"]["num_clusters"], post.num_clusters)
    np.testing.assert_array_equal(opened["observed_data"]["x"], POINTS)
    units = opened["units"]
    loc = opened["working_params"]["loc"].astype(float) * units["scale"] + units["shift"]
    np.testing.assert_allclose(loc, post.params["loc"], atol=1e-12)
    np.testing.assert_array_equal(opened["clusters"]["draw"], post.stored_draws)
    ess = float(arviz.ess(opened)["num_clusters"])
    assert ess == pytest.approx(post.summary().quantities["num_clusters"].ess)


def test_the_tree_holds_the_users_parameters_and_on_request_the_log_likelihood():
    post = some_draws(eight_points(), np.s_[:3], 7)
    tree = post.to_datatree()
    assert set(tree.children) == {"posterior", "observed_data", "clusters", "params"}
    np.testing.assert_array_equal(tree["params"]["loc"], post.params["loc"])
    table = post.to_datatree(log_likelihood=True)["log_likelihood"]["x"]
    np.testing.assert_allclose(table.sum("row"), post.log_likelihood())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_loo_sees_the_same_draws_in_every_group_of_a_thinned_posterior(tmp_path):
    import arviz

    post = some_draws(eight_points(), np.s_[:3], 7)
    traces = post._traces._replace(rates={"acceptance_rate": np.ones(post.num_clusters.shape)})
    post = replace(post, _traces=traces)
    tree = post.to_datatree(log_likelihood=True)
    for group in ("posterior", "sample_stats", "clusters", "params", "log_likelihood"):
        np.testing.assert_array_equal(tree[group]["draw"], post.stored_draws)
    kept = [post.num_clusters[:, ::7], post.largest_cluster[:, ::7]]
    efficiency = np.mean([arviz.ess(trace, method="mean") / trace.size for trace in kept])
    tree.to_netcdf(tmp_path / "loo.nc")  # the manual's route, for any version of ArviZ
    data = arviz.from_netcdf(tmp_path / "loo.nc")
    np.testing.assert_allclose(
        arviz.loo(data, pointwise=True).pareto_k,
        arviz.loo(data, pointwise=True, reff=efficiency).pareto_k,
    )
    assert post.to_datatree()["posterior"].sizes["draw"] == post.num_clusters.shape[1]


def test_names_of_columns_and_levels_keep_their_slashes(tmp_path):
    parts = {"km/h": pk.Normal(0, 1, 2, 1), "/": pk.Categorical(["n/a", "a/b"])}
    mixture = pk.Mixture(pk.PitmanYor(0.3, 1.0), pk.Product(parts))
    from_labels(np.zeros((1, 4, 2), int), np.eye(2), mixture).save(tmp_path / "post.nc")
    loaded = pk.load(tmp_path / "post.nc").model
    assert loaded.component.columns == ("km/h", "/")
    assert repr(loaded) == repr(mixture)


def test_awkward_names_of_parameters_survive(tmp_path):
    post = from_labels(np.zeros((1, 4, 2), int))
    names = ["a/b", "a_b", "draw", "σ", "/", ".", "km/h.rate"]
    traces = post._traces._replace(
        hyperparameters={name: np.full((1, 4), i) for i, name in enumerate(names)}
    )
    replace(post, _traces=traces).save(tmp_path / "post.nc")
    np.testing.assert_equal(pk.load(tmp_path / "post.nc").hyperparameters, traces.hyperparameters)


@pytest.mark.parametrize("kept", [0.0, 0.001, 0.5, 0.999])
def test_a_cut_off_file_gets_a_clear_error(saved, kept):
    os.truncate(saved, int(kept * saved.stat().st_size))
    with pytest.raises(ValueError, match="cut off"):
        pk.load(saved)


def test_a_changed_byte_in_the_draws_is_noticed(saved):
    with h5py.File(saved) as file:
        place = file["clusters/weights"].id.get_chunk_info(0).byte_offset + 9
    contents = bytearray(saved.read_bytes())
    contents[place] ^= 1
    saved.write_bytes(contents)
    with pytest.raises(ValueError, match="damaged"):
        pk.load(saved)


def test_newer_foreign_and_missing_files_are_told_apart(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["pkjax_format"] = 4
    with pytest.raises(ValueError, match=r"version 4, newer.*Upgrade"):
        pk.load(saved)
    with h5py.File(saved, "r+") as file:
        del file.attrs["pkjax_format"]
    with pytest.raises(ValueError, match="not a pkjax posterior"):
        pk.load(saved)
    with pytest.raises(FileNotFoundError):
        pk.load(saved.with_name("absent.nc"))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.thorough
def test_a_failed_write_leaves_the_old_file_whole(saved):
    code = (
        "import resource, sys, pkjax as pk\n"
        "post = pk.load(sys.argv[1])\n"
        "for limit in (100, 5000, 30000, 60000):\n"
        "    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))\n"
        "    try: post.save(sys.argv[1])\n"
        "    except OSError: print('refused')\n"
    )
    before = saved.read_bytes()
    done = subprocess.run([sys.executable, "-B", "-c", code, saved], capture_output=True, text=True)
    assert (done.returncode, done.stdout.split(), done.stderr) == (0, ["refused"] * 4, "")
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.slow
def test_a_file_of_format_1_still_gives_its_answers():
    """The file holds every built-in family. Never write it again: it stands for users' files."""
    post = pk.load(FORMAT_1)
    assert post.model.prior.sigma.concentration0 == 5
    assert len({type(part) for part in post.model.component.parts}) == 6
    assert post.model.component.columns[:2] == ("mass", "age")
    np.testing.assert_array_equal(post.data[:, 0] - 1e9, [0, 0.5, np.nan, 6])
    assert post.num_clusters.tolist() == [[2] * 5] * 2
    assert post.hyperparameters["sigma"].mean() == pytest.approx(0.2446023)
    assert post.lpml() == pytest.approx(-40.50225, abs=1e-3)
    point = [1e9, 26, 0, -1, 1, "no", 1, 1]
    assert post.density(point, log=True) == pytest.approx(-8.065004, abs=1e-3)
