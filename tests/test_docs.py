"""Runs the code blocks of the manual, each page from top to bottom in one folder.

A block with a title is saved as that file. A text block shows lines that the block before it
prints, where … stands for anything.
"""

import re
import tomllib
from pathlib import Path

import pytest

from support import TESTS, run

ROOT = TESTS.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
# These install things or start this suite, so .ci/run and docker/test run them, from the README.
SET_UP = ("make ", "docker ")


def run_in_shell(code):
    # The README's own .venv is wherever this Python is.
    done = run(["bash", "-euc", code.replace(".venv/bin/tfpe", "tfpe")])
    return done.stdout + done.stderr


def has_examples(page):
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    return any(title or language == "python" for language, title, _ in blocks)


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(has_examples, PAGES)], ids=lambda page: page.name)
def test_every_code_block(page, capfd):
    names, printed, count = {}, "", 0
    for language, title, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "toml" and not title:
            tomllib.loads(code)
        elif title:
            Path(title).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile(code, page, "exec"), names)
            printed, count = capfd.readouterr().out, count + 1
        elif language == "sh":
            if not all(line.startswith(SET_UP) for line in code.splitlines()):
                printed, count = run_in_shell(code), count + 1
        else:
            assert language == "text"
            for line in code.splitlines():
                assert re.search(".*".join(map(re.escape, line.split("…"))), printed), printed
    assert count > 0


def test_the_architecture_names_what_exists():
    text = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    places = re.findall(r"(?:`([\w.]+)`\s+in\s+)?`([\w/]+\.py)`", text)
    assert len(places) > 20
    for name, file in places:
        source = (ROOT / "dolfinx_tfpe" / file).read_text(encoding="utf-8")
        assert all(re.search(rf"\b{part}\b", source) for part in name.split(".")), (name, file)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https:)(.+?)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
