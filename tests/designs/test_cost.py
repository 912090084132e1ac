"""A row's step costs the same however many groups there are."""

import re

import numpy as np
import pytest

import pkjax as pk
from pkjax.data.annotating import annotate
from pkjax.run.chains import Chains
from pkjax.run.plan import make_plan

GROUPS = 101
SIZES = rf"= s32\[{GROUPS},\d+\]\S* "


@pytest.mark.thorough
def test_the_groups_sizes_are_updated_in_place():
    x, groups = np.random.default_rng(0).normal(size=300), np.arange(300) % GROUPS
    model = pk.Mixture(pk.Hierarchical(pk.DirichletProcess(1.0), 5.0), pk.Normal.from_data(x))
    annotation = annotate(x, groups, None, None)[1]
    plan = make_plan(model, x, num_chains=2, sampler="collapsed", annotation=annotation)
    functions = Chains(plan).prepare().as_text().split("\n\n")
    steps = [text for text in functions if re.search(rf"update.slice\S* {SIZES}fusion", text)]
    assert len(steps) >= 2  # the assignment's, and the splits'
    assert not any(re.search(rf"{SIZES}copy\(", text) for text in steps)
