"""Sequential steps and bytes of one sweep, in an accelerator's program.

    python -m benchmarks.steps [--samplers hybrid marginal] [--rows 82 100000] [--loops]

These are counts, not timings. The vmapped sweep is traced, its accelerator branches are kept, and
each of its loops is given a counter. That program then runs here, on chains that have warmed up.

    turns       turns of all loops, one after another, each of which costs at least one launch
    tested      the turns after which the data decide whether to go on
    operations  array operations, before the compiler fuses any
    written     the bytes that those operations produce, before the compiler fuses any
"""

import argparse
import math
from collections import Counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

import pkjax as pk
from pkjax.bench.cases import velocities
from pkjax.run.chains import Chains
from pkjax.run.memory import as_text
from pkjax.run.plan import make_plan

WARM_UP = 40
MOST_BODIES = 4096
# These only describe an array in another way.
FREE = {"broadcast_in_dim", "reshape", "squeeze", "iota", "random_wrap", "random_unwrap"}


class Body(NamedTuple):
    """A straight piece of the program, and what one pass through it costs."""

    jaxpr: core.Jaxpr
    loop: str | None  # "while" or "scan", if a pass is a loop's turn
    operations: int
    written: int


class Counting:
    """An interpreter of jaxprs that also counts the passes through each body."""

    def __init__(self) -> None:
        self.bodies: list[Body] = []

    def run(self, closed: Any, inputs: Any, passes: jax.Array, loop: str | None = None) -> tuple:
        jaxpr = closed.jaxpr
        values = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True)
        )

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, core.Literal) else values[atom]

        for equation in jaxpr.eqns:
            outputs, passes = self._apply(equation, [*map(read, equation.invars)], passes)
            values.update(zip(equation.outvars, outputs, strict=True))
        return [*map(read, jaxpr.outvars)], passes.at[self._number(jaxpr, loop)].add(1)

    def _number(self, jaxpr: core.Jaxpr, loop: str | None) -> int:
        for number, body in enumerate(self.bodies):
            if body.jaxpr is jaxpr and body.loop == loop:
                return number
        plain = [e for e in jaxpr.eqns if e.primitive.name not in FREE and not _is_compound(e)]
        written = sum(_bytes(e) for e in plain)
        self.bodies.append(Body(jaxpr, loop, len(plain), written))
        assert len(self.bodies) <= MOST_BODIES
        return len(self.bodies) - 1

    def _apply(self, equation: Any, inputs: list, passes: jax.Array) -> tuple:
        name, params = equation.primitive.name, equation.params
        if name == "while":
            return self._while(params, inputs, passes)
        if name == "scan":
            return self._scan(params, inputs, passes)
        if name == "cond":
            return self._cond(params, inputs, passes)
        if _is_compound(equation):
            (called,) = (p for p in params.values() if isinstance(p, core.ClosedJaxpr))
            return self.run(called, inputs, passes)
        outputs = equation.primitive.bind(*inputs, **params)
        return (outputs if equation.primitive.multiple_results else [outputs]), passes

    def _while(self, params: dict, inputs: list, passes: jax.Array) -> tuple:
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def turn(state: tuple) -> tuple:
            go_on, carry, passes = state
            new, passes = self.run(
                params["body_jaxpr"], inputs[first:second] + carry, passes, "while"
            )
            # Under vmap the test has a shard for each chain, and a chain that is done stands still.
            return test([*map(lambda a, b: _select(go_on, a, b), new, carry)], passes)

        def test(carry: list, passes: jax.Array) -> tuple:
            (go_on,), passes = self.run(params["cond_jaxpr"], inputs[:first] + carry, passes)
            return go_on, carry, passes

        return lax.while_loop(lambda state: state[0].any(), turn, test(inputs[second:], passes))[1:]

    def _scan(self, params: dict, inputs: list, passes: jax.Array) -> tuple:
        if "ft_in" in params:  # as newer JAX has it
            first, carried, _ = map(len, params["ft_in"].unpack())
        else:
            first, carried = params["num_consts"], params["num_carry"]

        def turn(state: tuple, some: list) -> tuple:
            outputs, passes = self.run(
                params["jaxpr"], inputs[:first] + state[0] + some, state[1], "scan"
            )
            return (outputs[:carried], passes), outputs[carried:]

        start, rest = inputs[first : first + carried], inputs[first + carried :]
        (carry, passes), stacked = lax.scan(
            turn, (start, passes), rest, length=params["length"], reverse=params["reverse"]
        )
        return carry + stacked, passes

    def _cond(self, params: dict, inputs: list, passes: jax.Array) -> tuple:
        index, *operands = inputs
        if platforms := params.get("branches_platforms"):
            chosen = next(i for i, names in enumerate(platforms) if not names or "cuda" in names)
            return self.run(params["branches"][chosen], operands, passes)
        branches = [lambda b=b: self.run(b, operands, passes) for b in params["branches"]]
        return lax.switch(index, branches)


def _is_compound(equation: Any) -> bool:
    params = equation.params
    return "branches" in params or any(isinstance(p, core.ClosedJaxpr) for p in params.values())


def _bytes(equation: Any) -> int:
    # An update in place writes only its part.
    in_place = {"dynamic_update_slice": 1, "scatter": 2}.get(equation.primitive.name.split("-")[0])
    written = equation.outvars if in_place is None else [equation.invars[in_place]]
    return sum(math.prod(v.aval.shape) * v.aval.dtype.itemsize for v in written)


def _select(flag: jax.Array, new: jax.Array, old: jax.Array) -> jax.Array:
    return jnp.where(flag.reshape(flag.shape + (1,) * (jnp.ndim(new) - flag.ndim)), new, old)


def count(function: Any, *arguments: Any) -> tuple[Any, Counter, Counter]:
    """The function's result, its totals, and the turns of each loop by the name of its body."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    counting = Counting()
    run = jax.jit(lambda *inputs: counting.run(closed, inputs, jnp.zeros(MOST_BODIES, jnp.int32)))
    outputs, passes = run(*jax.tree.leaves(arguments))
    totals, loops = Counter(), Counter()
    for body, times in zip(counting.bodies, np.asarray(passes).tolist(), strict=False):
        totals.update(operations=times * body.operations, written=times * body.written)
        if body.loop:
            totals.update(turns=times, tested=times * (body.loop == "while"))
            loops[body.jaxpr.debug_info.func_src_info.replace(f"{pk.__path__[0]}/", "")] += times
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs), totals, loops


def count_sweeps(
    sampler: str, n: int, num_chains: int, sweeps: int
) -> tuple[int, Counter, Counter]:
    """The capacity, and the counts summed over some sweeps after warm-up."""
    model = pk.Mixture(pk.DirichletProcess(1.0), pk.Normal(20, 0.01, 2, 1))
    plan = make_plan(model, velocities(n), num_chains=num_chains, sampler=sampler)
    chains = Chains(plan)
    chains.sweep(WARM_UP)
    step = jax.vmap(plan.factory(plan.problem.working, chains.capacity).step, (0, 0, None))

    def some_sweeps(keys: jax.Array, state: Any, x: jax.Array) -> Any:
        return lax.scan(lambda state, key: (step(key, state, x)[0], None), state, keys)[0]

    keys = jax.random.split(jax.random.key(0), (sweeps, num_chains))
    with pk.kernels.shaped_for("plain"):
        _, totals, loops = count(some_sweeps, keys, chains.state, plan.problem.x)
    return chains.capacity, totals, loops


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samplers", nargs="+", default=["hybrid", "marginal"])
    parser.add_argument("--rows", nargs="+", type=int, default=[82, 100_000])
    parser.add_argument("--chains", type=int, help="by default 512, or 4 above 1,000 rows")
    parser.add_argument("--sweeps", type=int, default=5, help="to average over")
    parser.add_argument("--loops", action="store_true", help="give each loop's turns too")
    options = parser.parse_args()
    print("sampler          rows chains slots     turns  tested  operations     written")
    for sampler in options.samplers:
        for n in options.rows:
            num_chains = options.chains or (512 if n <= 1000 else 4)
            slots, totals, loops = count_sweeps(sampler, n, num_chains, options.sweeps)
            mean = {name: total / options.sweeps for name, total in totals.items()}
            print(
                f"{sampler:<12}{n:>9,}{num_chains:>7}{slots:>6}{mean['turns']:>10,.0f}"
                f"{mean['tested']:>8,.0f}{mean['operations']:>12,.0f}{as_text(mean['written']):>12}"
            )
            for name, turns in loops.most_common() if options.loops else ():
                print(f"{turns / options.sweeps:>44,.1f}  {name}")
