"""MkDocs hooks that make a site of pages which are written to be read as plain Markdown.

The README is the front page, and its table of the manual is the menu. The gallery, the reference
and a page for each linked source file are made here. Formulas become MathML, which browsers
typeset by themselves.
"""

import html
import json
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
# The target of a link or a picture within the project, without its anchor. Code is passed over.
TARGET = re.compile(r'(?ms)^```.*?^```|`[^`\n]*`|(\]\(|src=")(?!\w+:)([^)"#\s]+)')
FORMULA = re.compile(r'(?s)<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>')
REFERENCE = """# Reference

All that `import dolfinx_tfpe as tfpe` offers. [Python](python.md) is the guide.

::: dolfinx_tfpe
"""


def on_config(config):
    """Build the menu. A page that the README does not list comes last."""
    table = README.read_text(encoding="utf-8").partition("\n## The manual\n")[2]
    rows = re.findall(r"(?m)^\| (.+?) \|(.*\]\(docs/.*)", table)
    menu = {title: re.findall(r"\]\(docs/([^)#]+\.md)", links) for title, links in rows}
    listed = {name for names in menu.values() for name in names}
    others = sorted(page.name for page in ROOT.glob("docs/*.md") if page.name not in listed)
    menu["More"] = [*others, "reference.md"]
    config.nav = [{"Home": "index.md"}, {"Gallery": "gallery.md"}]
    config.nav += [{title: names} for title, names in menu.items()]
    # Anchors as GitHub makes them, so that one link serves both.
    config.mdx_configs["toc"]["slugify"] = lambda heading, _: _anchor(heading)


def _anchor(heading):
    return re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")


def on_files(files, config):
    pages = {"index.md": README.read_text(encoding="utf-8")}
    pages |= {"gallery.md": _gallery(), "reference.md": REFERENCE}
    for page in README, *ROOT.glob("docs/*.md"):
        for _, target in TARGET.findall(page.read_text(encoding="utf-8")):
            path = (page.parent / target).resolve()
            if (name := _in_site(path)).startswith("source/") and path.exists():
                pages[name] = _listing(path)
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))


def _in_site(path):
    """The name in the site of a file of the project."""
    if path.is_relative_to(ROOT / "docs"):
        return path.relative_to(ROOT / "docs").as_posix()
    # MkDocs leaves out names that start with a dot.
    name = path.relative_to(ROOT).as_posix().lstrip(".")
    return "index.md" if path == README else f"source/{name}.md"


def _listing(path):
    """The page that shows a file or a folder of the project."""
    title = f"---\nsearch: {{ exclude: true }}\n---\n# `{path.relative_to(ROOT)}`\n\n"
    if path.is_dir():
        return title + _fenced("\n".join(sorted(entry.name for entry in path.glob("[!_.]*"))))
    text = path.read_text(encoding="utf-8")
    if path.suffix != ".ipynb":
        return title + _fenced(text, path.suffix[1:])
    cells = [("".join(cell["source"]), cell["cell_type"]) for cell in json.loads(text)["cells"]]
    return title + "\n\n".join(_fenced(s, "python") if kind == "code" else s for s, kind in cells)


def _fenced(code, language=""):
    return f"`````{language}\n{code}\n`````\n"


def _gallery():
    """A card for each section of the manual's demos that has a picture."""
    cards = []
    for section in (ROOT / "docs/demos.md").read_text(encoding="utf-8").split("\n## ")[1:]:
        title = section.partition("\n")[0]
        if picture := re.search(r"!\[.*?\]\(.*?\)", section):
            link = f"(demos.md#{_anchor(title)})"
            cards.append(f"- [{picture[0]}]{link} **[{title}]{link}**\n")
    return f'# Gallery\n\n<div class="grid cards" markdown>\n\n{"".join(cards)}\n</div>\n'


def on_page_markdown(markdown, page, **_):
    """Point each link at its target's place in the site."""
    name = page.file.src_uri
    folder = ROOT if name == "index.md" else ROOT / "docs"

    def moved(match):
        if not match[1]:
            return match[0]
        target = _in_site((folder / match[2]).resolve())
        return match[1] + posixpath.relpath(target, posixpath.dirname(name) or ".")

    return markdown if name.startswith("source/") else TARGET.sub(moved, markdown)


def on_page_content(content, **_):
    def typeset(match):
        display = "block" if match[1] == "div" else "inline"
        return convert(html.unescape(match[2]), display=display)

    return FORMULA.sub(typeset, content)
