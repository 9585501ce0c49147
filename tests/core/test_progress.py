"""A waiting person hears of slow work. A script or a book page does not."""

import io
import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

import mislib
from mislib.core import progress

FIRST_CALL = """
import sys, mislib
sys.stderr = type("Screen", (), dict(
    isatty=lambda _: {tty}, write=lambda _, text: print(text, end=""), flush=lambda _: None
))()
mislib.ols(mislib.datasets.load("k401k"), y="nettfa", t="p401k")
"""


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_compiling_is_announced_once_and_only_to_a_person(tmp_path):
    def output(tty, cache):
        settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache)}
        run = [sys.executable, "-c", FIRST_CALL.format(tty=tty)]
        return subprocess.check_output(run, env=settings, text=True)

    assert output(True, "a").count("compiling") == 1
    assert output(True, "a") == output(False, "b") == ""


@pytest.mark.parametrize("typing", [True, False])
def test_a_notebook_counts_only_if_someone_can_type(monkeypatch, typing):
    shell = SimpleNamespace(kernel=SimpleNamespace(_allow_stdin=typing))
    monkeypatch.setitem(
        sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell)
    )
    monkeypatch.setattr(sys, "stderr", Terminal())
    assert progress.is_interactive() == typing


@pytest.mark.parametrize("screen", [Terminal, io.StringIO])
def test_long_calls_show_progress(monkeypatch, screen):
    monkeypatch.setattr(progress, "PATIENCE", 0)
    monkeypatch.setattr(sys, "stderr", shown := screen())
    columns = dict(y="y", t="t", z="z")
    data = mislib.designs.LatentTypes().draw(20_000)
    mislib.compare(data, **columns, by="v", methods="iv")
    mislib.compare(data, **columns, v="v", u="u", methods="latent_types")
    for name in ("methods", "groups", "EM steps"):
        assert (name in shown.getvalue()) == (screen is Terminal)
