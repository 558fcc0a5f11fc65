"""The examples, and the code and commands in the manual, do what they say."""

import glob
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas
import pytest

import fastda
from fastda._cli.main import _parsers, main
from helpers import ROOT, python

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
ATMOSPHERE = ROOT / "examples" / "atmosphere.py"
EXAMPLES = sorted({*(ROOT / "examples").glob("*.py")} - {ATMOSPHERE})


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda p: p.stem)
@pytest.mark.slow
def test_an_example_follows_its_truth(example, tmp_path):
    if "dapper" in example.stem:
        pytest.importorskip("dapper")
    assert float(python(example, cwd=tmp_path).stdout.split("RMSE")[-1]) < 0.35


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.slow
def test_the_compiled_model_is_cycled_from_the_command_line(tmp_path):
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    printed = subprocess.check_output(
        ["sh", ROOT / "examples" / "program" / "run.sh"], cwd=tmp_path, env=os.environ | path
    )
    assert float(printed.split(b"RMSE")[-1]) < 0.35


@pytest.mark.slow
def test_a_short_run_of_the_atmosphere_beats_climatology(tmp_path):
    pytest.importorskip("dinosaur")
    printed = python(ATMOSPHERE, "--members=8", "--cycles=8", "--spin-up=120", cwd=tmp_path).stdout
    climatology, analysis = map(float, re.findall(r"RMSE (.*)", printed))
    assert analysis < 0.8 * climatology
    assert re.search(r"halfwidth='\d+ km', vertical_halfwidth=\d", printed)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") and p.stem != "tutorial"], ids=lambda p: p.stem
)
@pytest.mark.slow
def test_the_python_of_a_page_runs(page, tmp_path):
    code = "\n".join(blocks(page, "python"))
    if "dapper" in code:
        pytest.importorskip("dapper")
    (tmp_path / "page.py").write_text(code, "utf-8")
    assert python("-W", "error::RuntimeWarning", "page.py", cwd=tmp_path).stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_the_commands_and_links_of_a_page_exist(page):
    for block in blocks(page, "sh"):
        for line in re.findall(r"^fastda (.*)", block.replace("\\\n", " "), re.MULTILINE):
            assert _parsers()[0].parse_args(shlex.split(line, comments=True)).command
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


@pytest.mark.slow
def test_the_tutorial(cli, tmp_path):
    page = DOCS / "tutorial.md"
    exec(*blocks(page, "python"), {})
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        each = (sorted(glob.glob(word)) if "*" in word else [word] for word in shlex.split(line))
        assert main([word for words in each for word in words][1:]) == 0
    assert (fastda.verify("run").query("kind != 'free'").skill_low > 0).all()
    rows = pandas.read_csv("feedback.csv")
    assert (rows.analysis_mean - rows.value).std() < 0.5 * (rows.forecast_mean - rows.value).std()
    assert len(list(tmp_path.glob("last/*.nc"))) == 20


def test_the_manuals_config_file(cli, tmp_path):
    [text] = blocks(DOCS / "command-line.md", "toml")
    (tmp_path / "run.toml").write_text(text)
    assert cli("run --config run.toml --cycles 5 --json")["cycles"] == 5


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_the_flags_of_a_page_exist(page):
    parser, commands = _parsers()
    known = {flag for own in (parser, *commands.values()) for flag in own._option_string_actions}
    named = re.findall(r"`(?:fastda [^`]*?)?(--\w[\w-]*\w)[ `]", page.read_text("utf-8"))
    assert set(named) <= known


def test_the_index_leads_to_each_page():
    linked = re.findall(r"\]\(([^)#]+\.md)", (DOCS / "README.md").read_text("utf-8"))
    assert {DOCS / name for name in ("README.md", *linked)} == set(DOCS.rglob("*.md"))


@pytest.mark.parametrize(
    ("term", "page"),
    [
        *((term, "diagnostics") for term in ("increment", "innovation", "residual")),
        *((term, "datasets") for term in ("background", "analysis", "observation operator")),
        *((term, "quality") for term in ("quality control", "gross error", "superobbing")),
        *((term, "verification") for term in ("withheld", "passive", "OSSE")),
        *((term, "localization") for term in ("localization radius", "RTPS", "RTPP")),
        *((term, "calibration") for term in ("prior", "posterior")),
        ("restart file", "tutorial"),
    ],
)
def test_a_search_for_a_usual_term_finds_its_page(term, page):
    for name in (page, "glossary"):
        assert term.lower() in (DOCS / f"{name}.md").read_text("utf-8").lower()
