"""The lazy package shows its types to mypy and pyright, and so to editors."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import pkjax as pk
from tests.exactness import thorough_unless

ROOT = Path(__file__).parents[1]
CHECKERS = {
    # Other libraries' types are not in question, and reading them is most of mypy's time.
    "mypy": ["--no-site-packages", "--ignore-missing-imports", "--follow-imports=silent"],
    "pyright": ["--pythonpath", sys.executable],
}
NAMES = [name for name in pk.__all__ if not (ROOT / "pkjax" / name).is_dir()]
EXPRESSIONS = [*NAMES, "kernels.hybrid", "fit([1.0]).partition()"]


@pytest.mark.slow
@pytest.mark.parametrize("checker", thorough_unless("mypy".__eq__, CHECKERS))
def test_a_checker_sees_every_public_name(checker, tmp_path):
    lines = ["import pkjax as pk", *(f"reveal_type(pk.{e})" for e in EXPRESSIONS), "pk.smaple"]
    (tmp_path / "user.py").write_text("\n".join(lines))
    paths = {"MYPYPATH": str(ROOT), "PYTHONPATH": str(ROOT)}
    printed = subprocess.run(
        [sys.executable, "-m", checker, *CHECKERS[checker], "user.py"],
        cwd=tmp_path,
        env=os.environ | paths | {"PYRIGHT_PYTHON_IGNORE_WARNINGS": "1"},  # or it seeks updates
        capture_output=True,
        text=True,
    ).stdout
    revealed = dict(zip(EXPRESSIONS, re.findall(r' is "(.*)"$', printed, re.M), strict=True))

    for name in NAMES:
        assert re.match(r"def |\(|type\[", revealed[name]), (name, revealed[name])
    for parameter in inspect.signature(pk.sample).parameters:
        assert f"{parameter}: " in revealed["sample"]
    assert revealed["sample"].endswith("Posterior")
    assert revealed["kernels.hybrid"].endswith("Kernel")
    assert revealed["fit([1.0]).partition()"].endswith("Clustering")
    (error,) = [line for line in printed.splitlines() if ": error:" in line or " - error:" in line]
    assert "smaple" in error
