"""What every command shares: start-up, exit statuses and messages. Also `powerflow`."""

import os
import subprocess
import sys

import pandas as pd
import pytest

import ofcjax as package
from ofcjax.cli import startup, terminal
from tests.study.support import DATA, FIVE_BUS, write


def test_help_and_import_load_nothing_heavy():
    script = "import sys, ofcjax.cli; ofcjax.cli.main(['--help']); print({'jax', 'numpy'} & set(sys.modules))"
    shown = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "simulate" in shown and shown.endswith("set()\n")


def test_every_public_name_is_documented():
    """The annotations are jaxtyping's own classes, which carry no docstring."""
    annotations = {"PerGenerator", "PerLink", "PerUnit"}
    assert {name for name in package.__all__ if not getattr(package, name).__doc__} <= annotations


def test_version(ofcjax):
    assert ofcjax("--version")[:2] == (0, f"ofcjax {package.__version__}\n")


def test_bad_input_gives_status_2_and_leaves_nothing(ofcjax, tmp_path):
    study = write(tmp_path, FIVE_BUS.replace("until_s", "until"))
    ended = ofcjax("simulate", study, "--out", tmp_path / "run")
    assert ended == (2, "", f"error: {study}, line 15, run.until: unknown key. Did you mean until_s?\n")
    assert not (tmp_path / "run").exists()
    assert "Traceback" in ofcjax("simulate", study, "--out", tmp_path / "run", "--debug").err
    assert ofcjax("simulate", study).status == 2
    assert "ofcjax new" in ofcjax("simulate", DATA / "five_bus.m", "--out", tmp_path / "run").err


def test_names_stay_literal_in_the_terminal(capsys):
    terminal.warn(["[bold]A\x1b[2J\rB"])
    assert capsys.readouterr().err == "warning: [bold]A\\x1b[2J\\rB\n"


def test_an_unusable_cache_folder_is_only_a_warning(tmp_path, monkeypatch, capsys):
    (tmp_path / "file").touch()
    monkeypatch.setitem(os.environ, "OFCJAX_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert startup._cache_folder() is None
    assert "OFCJAX_CACHE_DIR" in capsys.readouterr().err


def test_powerflow(ofcjax, tmp_path):
    """A load of 50 MW behind 0.2 p.u. has V = cos θ, and so sin 2θ = 2·P·X."""
    (tmp_path / "two.m").write_text(
        "mpc.baseMVA = 100;\n"
        "mpc.bus = [7 3 0 0 0 0 1 1 0 1 1 2 0; 9 1 50 0 0 0 1 1 0 1 1 2 0];\n"
        "mpc.gen = [7 0 0 99 -99 1 100 1 99 0];\n"
        "mpc.branch = [7 9 0 0.2 0 0 0 0 0 0 1];\n"
    )
    command = ("powerflow", tmp_path / "two.m", "--out", tmp_path / "buses.csv")
    assert ofcjax(*command).status == 0
    table = pd.read_csv(tmp_path / "buses.csv")
    assert list(table) == ["bus", "voltage_pu", "angle_deg"] and table.bus.tolist() == [7, 9]
    assert table.iloc[1, 1:].tolist() == pytest.approx([0.99493615, -5.76847952])
    assert ofcjax(*command).status == 2
    assert ofcjax(*command, "--force").status == 0
