"""What can be checked in every page without a simulation. Each Python example runs beside the tests of its subject."""

import ast
import re
import shlex
import subprocess
import sys

import pytest
from typer.main import get_command

import ofcjax
from docs import generate
from ofcjax.cli.app import app
from ofcjax.config.section import Section
from ofcjax.config.settings import Settings
from ofcjax.config.source import Source
from ofcjax.devices.catalogue import MODELS
from tests.manual import DOCS, ROOT, blocks

PAGES = sorted([ROOT / "README.md", *DOCS.rglob("*.md"), *ROOT.glob("tuning/*.md")])
COMMANDS = get_command(app).commands

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(page):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_resolve(page):
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), link


@each_page
def test_command_lines_parse(page):
    script = "\n".join(blocks(page, "(?:console|sh|bash)")).replace("\\\n", " ")
    for line in re.findall(r"^(?:\$ )?(?:\S*/)?ofcjax ([a-z][^#|>&;\n]*)", script, re.MULTILINE):
        name, *arguments = shlex.split(line)
        COMMANDS[name].make_context(name, [word for word in arguments if word != "--debug"])


@each_page
def test_commands_and_options_named_in_the_text_exist(page):
    for name, rest in re.findall(r"`ofcjax ([a-z][a-z-]*)([^`]*)`", prose(page)):
        known = {option for parameter in COMMANDS[name].params for option in parameter.opts + parameter.secondary_opts}
        assert set(re.findall(r"--[\w-]+", rest)) <= known | {"--help", "--debug"}


@each_page
def test_toml_is_a_study_or_part_of_one(page, tmp_path):
    for name in ("grid.raw", "grid.dyr", "load.csv"):
        (tmp_path / name).touch()
    for text in blocks(page, "toml"):
        source = Source(tmp_path / "study.toml", text if "[grid]" in text else f'[grid]\ncase = "new-england"\n{text}')
        if not text.startswith("kind"):  # single keys, for a class that tests/control/test_own.py supplies
            source.validate(Settings)
        if 'case = "new-england"' in text:
            study = ofcjax.Study(source)
            assert study.warnings == ()
            assert study.settings.ensemble is None or study.members(2).tables


@each_page
def test_python_uses_only_public_names(page):
    for node in ast.walk(ast.parse("\n".join(blocks(page, "python")))):
        match node:
            case ast.Import(names=names):
                assert not any(each.name.startswith("ofcjax.") for each in names)
            case ast.ImportFrom(module=str(module), names=names) if module.startswith("ofcjax"):
                assert module == "ofcjax" and {each.name for each in names} <= set(ofcjax.__all__)
            case ast.Attribute(value=ast.Name(id="ofcjax"), attr=name):
                assert name in ofcjax.__all__


def test_the_reference_is_current():
    """Making it fails if a key, an option or a public name has no description."""
    pages = generate.pages()
    assert set(pages) == set(generate.FOLDER.glob("*.md"))
    for path, text in pages.items():
        assert path.read_text(encoding="utf-8") == text, "run python -m docs.generate"
    assert set(" ".join(generate.EVIDENCE.values()).split()) <= set(MODELS)


def test_a_key_with_no_description_is_refused():
    class Bare(Section):
        known: float
        """It has one."""
        unknown: float

    with pytest.raises(generate.Undescribed, match=r"Bare\.unknown"):
        generate.key_table(Bare, Bare.model_fields)


def test_the_readme_leads_to_every_page():
    linked = set(re.findall(r"\]\((docs/[^)#]+\.md)", prose(ROOT / "README.md")))
    assert linked == {page.relative_to(ROOT).as_posix() for page in DOCS.rglob("*.md")} - {"docs/index.md"}


def test_the_site_builds_with_no_broken_link(tmp_path):
    pytest.importorskip("mkdocs")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
