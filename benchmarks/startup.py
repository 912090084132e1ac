"""Time to the first result: importing the library, and the demo from cold and from its cache."""

import os
import subprocess
import sys
import tempfile
import time
from statistics import median

ROUNDS = 3
IMPORT = """
import time, jax
start = time.perf_counter()
import pkjax
{}
print(time.perf_counter() - start)
"""


def import_seconds(then: str) -> float:
    command = [sys.executable, "-c", IMPORT.format(then)]
    return float(subprocess.run(command, check=True, capture_output=True).stdout)


def demo_seconds(cache: str) -> float:
    start, environment = time.perf_counter(), os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
    command = [sys.executable, "-m", "pkjax.cli", "fit"]
    subprocess.run(command, check=True, capture_output=True, env=environment)
    return time.perf_counter() - start


def main() -> None:
    rounds = []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as cache:
            rounds.append(
                {
                    "import pkjax, after JAX": import_seconds(""),
                    "the same, and loading pk.sample": import_seconds("pkjax.sample"),
                    "pkjax fit, from cold": demo_seconds(cache),
                    "pkjax fit, from the cache": demo_seconds(cache),
                }
            )
    for name in rounds[0]:
        seconds = [one[name] for one in rounds]
        print(f"{name}: {median(seconds):.3f} s ({min(seconds):.3f} to {max(seconds):.3f})")


if __name__ == "__main__":
    main()
