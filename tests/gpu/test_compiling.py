"""The programs that users get, through XLA's real GPU compiler. Run by `make test-gpu-compile`."""

import re
from dataclasses import replace
from importlib.util import find_spec

import jax
import numpy as np
import pandas as pd
import pytest

import pkjax as pk
from pkjax.bench.cards import absent_devices, placed_as
from pkjax.bench.cases import Case
from pkjax.bench.launches import count_launches
from pkjax.bench.target import compile_for, counts_of
from pkjax.data.annotating import annotate
from pkjax.fitting.choice import choose
from pkjax.fitting.tables import plan_for
from pkjax.run.plan import make_plan
from tests.run.test_lowering import CASES, FAMILIES, PRIORS, table

pytestmark = [
    pytest.mark.gpu_compile,
    pytest.mark.thorough,
    pytest.mark.skipif(not find_spec("jax_plugins"), reason="needs XLA's GPU compiler"),
    pytest.mark.filterwarnings("ignore:On this accelerator"),
]
on_each_card = pytest.mark.parametrize("card", ["h100", "l4"])

PRIOR = pk.PitmanYor(0.3, 1.0)
SMALL = 2**26  # bytes, below which no estimate matters


def penguins(copies=1):
    return pd.concat([pk.datasets.penguins().drop(columns="species")] * copies, ignore_index=True)


def checked(card, plan, record_property):
    chains = compile_for(card, plan)
    counts, text = counts_of("", chains), chains.prepare().as_text()
    record_property("counts", str(counts))
    if max(counts.memory, counts.estimate) > SMALL:
        assert counts.memory / 2 < counts.estimate < counts.memory * 2
    # Sums of reals by scattering have no fixed order, so a resumed run would not repeat them.
    for reducer in re.findall(r"= f32\S+ scatter\(.*to_apply=(%[\w.\-]+)", text):
        assert " add(" not in text.partition(f"\n{reducer} (")[2].partition("\n}")[0]
    assert "f64[" not in text
    assert not re.search(r" (all-reduce|all-gather|collective-permute)[\w-]*\(", text)
    return counts


def sample_plan(card, model, x, chains=512, cards=1, **options):
    return make_plan(model, x, num_chains=chains, devices=absent_devices(card, cards), **options)


def fit_plan(card, data, chains=None, groups=None, known=None, weights=None):
    data, annotation = annotate(data, groups, known, weights)
    return plan_for(choose(data, None, None, annotation), 0, chains, absent_devices(card))


def measurements():
    x = np.asarray(penguins().select_dtypes("float").dropna())
    return pk.Mixture(PRIOR, pk.MultivariateNormal.from_data(x)), x


# The model and its data, the chains, and the most launches and waits in a sweep with its record.
BUDGETS = {
    "galaxies": (Case(82, 512).model_and_data, 512, 35, 2),
    "penguins": (measurements, 512, 120, 4),
    "million": (Case(10**6, 4, columns=10).model_and_data, 4, 1500, 30),
}


@pytest.mark.parametrize("cards", [1, 2])
@pytest.mark.parametrize("name", BUDGETS)
def test_the_budget_of_a_sweep(name, cards, record_property):
    make, chains, launches, waits = BUDGETS[name]
    counts = checked("h100", sample_plan("h100", *make(), chains * cards, cards), record_property)
    assert counts.launches <= launches and counts.waits <= waits


def test_the_budget_of_a_step_under_a_users_own_jit(record_property):
    model, x = Case(82, 512).model_and_data()
    kernel, keys = pk.kernels.hybrid(model), jax.random.split(jax.random.key(0), 512)
    states = jax.eval_shape(jax.vmap(kernel.init, (0, None)), keys, x)
    card = jax.sharding.make_single_device_sharding(absent_devices("h100")[0])
    step = jax.jit(jax.vmap(kernel.step, (0, 0, None)))
    found = count_launches(step.lower(*placed_as(card, (keys, states, x))).compile().as_text())
    record_property("counts", str(found))
    assert found.kernels <= 30 and found.waits == 1


def test_pk_fit_launches_nothing_row_by_row(record_property):
    few, many = (checked("h100", fit_plan("h100", penguins(n)), record_property) for n in (1, 11))
    assert many.launches - few.launches < (many.rows - few.rows) / 20
    assert max(few.waits, many.waits) <= 10


@on_each_card
@pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(map(str, case)).replace(" ", "_"))
def test_every_sampler_prior_and_family(case, card, record_property):
    sampler, prior, family, n = case
    columns, from_data = FAMILIES[family]
    data = table(n)[columns]
    plan = sample_plan(card, pk.Mixture(PRIORS[prior](), from_data(data)), data, sampler=sampler)
    checked(card, plan, record_property)


FITS = {
    "short": lambda card: fit_plan(card, penguins()),
    "long": lambda card: fit_plan(card, table(20_000)),
    "groups": lambda card: fit_plan(card, table(200)[["a", "kind"]], groups="kind"),
    "long_groups": lambda card: fit_plan(card, table(20_000)[["a", "kind"]], groups="kind"),
    "known": lambda card: fit_plan(card, table(200)[["a"]], known=[0, 1] + [None] * 198),
    "weights": lambda card: fit_plan(card, table(200)[["a"]], weights=np.full(200, 1000)),
    "many": lambda card: replace(
        plan := fit_plan(card, table(50)[["a"]], 8), batch=(plan.problem,) * 4
    ),
}


@on_each_card
@pytest.mark.parametrize("name", FITS)
def test_every_program_of_pk_fit(name, card, record_property):
    checked(card, FITS[name](card), record_property)


def test_chains_too_many_for_a_card_go_in_microbatches(record_property):
    x = table(8000)["a"]
    plan = sample_plan("l4", pk.Mixture(PRIOR, pk.Normal.from_data(x)), x, 20_000)
    counts = checked("l4", plan, record_property)
    assert counts.microbatches > 1 and counts.memory < 0.75 * 23e9
