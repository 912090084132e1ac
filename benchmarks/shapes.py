"""Generated groups that are not normal: flat, curved, nested, touching, or with a background."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

Random = np.random.Generator
Group = Callable[[Random, int], np.ndarray]


def blob(*centre: float, sd: float | tuple = 1.0) -> Group:
    return lambda random, n: random.normal(centre, sd, (n, len(centre)))


def box(*sides: tuple[float, float]) -> Group:
    return lambda random, n: random.uniform(*np.transpose(sides), (n, len(sides)))


def disc(x: float, y: float, radius: float = 1.0) -> Group:
    def rows(random: Random, n: int) -> np.ndarray:
        z = radius * np.sqrt(random.random(n)) * np.exp(2j * np.pi * random.random(n))
        return np.c_[x + z.real, y + z.imag]

    return rows


def curve(path: Callable, sd: float) -> Group:
    """`path` gives the coordinates at times from 0 to 1."""
    return lambda random, n: random.normal(np.transpose(path(random.random(n))), sd)


def arc(x: float, y: float, radius: float, start: float, end: float, sd: float) -> Group:
    def path(t: np.ndarray) -> tuple:
        angle = 2 * np.pi * (start + (end - start) * t)
        return x + radius * np.cos(angle), y + radius * np.sin(angle)

    return curve(path, sd)


def spiral(sign: int) -> Group:
    def path(t: np.ndarray) -> tuple:
        angle = np.sqrt(4 + 60 * t)
        return sign * angle * np.cos(angle), sign * angle * np.sin(angle)

    return curve(path, 0.25)


def wave(y: float) -> Group:
    return curve(lambda t: (10 * t, y + np.sin(10 * t)), 0.18)


def skewed(*corner: float) -> Group:
    return lambda random, n: corner + random.exponential(size=(n, len(corner)))


def heavy(*centre: float) -> Group:
    def rows(random: Random, n: int) -> np.ndarray:
        return centre + random.normal(size=(n, len(centre))) / random.gamma(2, 0.5, (n, 1)) ** 0.5

    return rows


def link(shift: float, axis: int) -> Group:
    def path(t: np.ndarray) -> tuple:
        across = [np.sin(2 * np.pi * t) * (axis == k) for k in range(2)]
        return shift + np.cos(2 * np.pi * t), *across

    return curve(path, 0.1)


GROUPS: dict[str, list[tuple[int, Group]]] = {
    "two discs": [(400, disc(0, 0)), (400, disc(2.5, 0))],
    "three bars": [(300, box((0, 5), (y, y + 1))) for y in (0, 1.8, 3.6)],
    "four tiles": [(250, box((x, x + 1), (y, y + 1))) for x in (0, 1.4) for y in (0, 1.4)],
    "two cubes": [(500, box((x, x + 1), (0, 1), (0, 1))) for x in (0, 1.5)],
    "one slab": [(800, box((0, 3), (0, 1)))],
    "a letter T": [(400, box((0, 5), (4.6, 5.4))), (300, box((2.1, 2.9), (0, 4)))],
    "two arcs": [(350, arc(0, 0, 1, 0, 0.5, 0.08)), (350, arc(1, 0.45, 1, 0.5, 1, 0.08))],
    "uneven arcs": [(500, arc(0, 0, 2, 0, 0.5, 0.12)), (150, arc(0, 0, 1, 0, 0.5, 0.1))],
    "two spirals": [(500, spiral(1)), (500, spiral(-1))],
    "two waves": [(400, wave(0)), (400, wave(2.2))],
    "a face": [(120, blob(x, 1, sd=0.2)) for x in (-1, 1)]
    + [(350, arc(0, 0.5, 2, 0.55, 0.95, 0.1))],
    "two rings": [(300, arc(0, 0, 1, 0, 1, 0.08)), (600, arc(0, 0, 2, 0, 1, 0.08))],
    "ring and core": [(200, blob(0, 0, sd=0.4)), (500, arc(0, 0, 3, 0, 1, 0.2))],
    "cup and ball": [(150, disc(0, 0, 0.7)), (450, arc(0, 0, 2, 0.4, 1.1, 0.15))],
    "chain links": [(400, link(0, 0)), (400, link(1, 1))],
    "touching pair": [(250, blob(0, 0)), (250, blob(4, 0))],
    "touching row": [(200, blob(x, 0)) for x in (0, 4, 8, 12)],
    "touching grid": [(100, blob(x, y)) for x in (0, 4.5, 9) for y in (0, 4.5, 9)],
    "large and small": [(500, blob(0, 0, sd=2)), *[(80, blob(x, 6, sd=0.5)) for x in (-2, 2)]],
    "skewed pair": [(300, skewed(0, 0)), (300, skewed(5, 5))],
    "heavy tails": [(250, heavy(x, y)) for x, y in ((0, 0), (9, 0), (4, 8))],
    "blobs in noise": [
        *[(150, blob(x, x % 7)) for x in (0, 10, 20)],
        (80, box((-10, 30), (-12, 18))),
    ],
    "arc in noise": [
        (400, arc(0, 0, 2, 0, 0.5, 0.1)),
        (150, blob(0, 0, sd=0.2)),
        (60, box((-4, 4), (-3, 5))),
    ],
    "streaks in noise": [
        *[(200, blob(0, y, sd=(3, 0.3))) for y in (0, 4)],
        (50, box((-12, 12), (-8, 12))),
    ],
}


def shape(name: str, seed: int = 0) -> tuple[pd.DataFrame, np.ndarray]:
    random, groups = np.random.default_rng(seed), GROUPS[name]
    x = np.concatenate([rows(random, n) for n, rows in groups])
    classes = np.repeat(np.arange(len(groups)), [n for n, _ in groups])
    order = random.permutation(len(x))
    return pd.DataFrame(x[order]).add_prefix("v"), classes[order]


SHAPES = {name: partial(shape, name) for name in GROUPS}
