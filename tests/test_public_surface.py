"""What programs may rely on. A line of public_surface.txt may be added or widened, never broken."""

import subprocess
import sys
from pathlib import Path

from docs.surface import members, public_objects, signature

PINNED = Path(__file__).with_name("public_surface.txt")


def surface():
    return [
        f"{title}{signature(item)}"
        for name, value in public_objects()
        for title, item in [(name, value), *members(name, value)]
    ]


def test_the_names_and_signatures_are_pinned():
    assert surface() == PINNED.read_text(encoding="utf-8").splitlines()


def test_importing_is_light_and_changes_nothing():
    script = """
import sys
import pkjax as pk
assert "jax" not in sys.modules

import jax
settings = dict(jax.config.values)
for name in set(pk.__all__) - {"numpyro"}:
    getattr(pk, name)
heavy = {"numpyro", "pandas", "matplotlib", "xarray", "optax", "scipy.stats"} & set(sys.modules)
assert not heavy, heavy
pk.numpyro
assert settings.items() <= jax.config.values.items()
jax.config.update("jax_num_cpu_devices", 2)  # raises once the back end has started
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
