"""MkDocs hooks that lay the site out like the repository, so that a link works in both."""

import json
import logging
import posixpath
import re
from collections.abc import Iterator
from functools import cache
from html import unescape
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import click
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

from tensorsg import cli

ROOT = Path(__file__).resolve().parents[2]
PAGES = ("*.md", "docs/**/*.md", "recipes/**/*.md", "notebooks/*.md", "notebooks/*.ipynb")
PICTURES = (".png", ".svg")
LANGUAGES = {".py": "python", ".sh": "bash", ".yaml": "yaml", ".yml": "yaml", ".cff": "yaml"}
log = logging.getLogger("mkdocs.hooks.pages")


def fenced(text: str, language: str) -> str:
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    return f"{fence}{language}\n{text.rstrip()}\n{fence}"


def notebook(text: str) -> str:
    """A notebook as Markdown, with the outputs that it holds."""
    pieces = []
    for cell in json.loads(text)["cells"]:
        source = "".join(cell["source"])
        pieces.append(source if cell["cell_type"] == "markdown" else fenced(source, "python"))
        for output in cell.get("outputs", []):
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in data:
                picture = "".join("".join(data["image/png"]).split())
                pieces.append(f'<img alt="The output" src="data:image/png;base64,{picture}">')
            elif "text/markdown" in data:
                pieces.append("".join(data["text/markdown"]))
            else:
                pieces.append(fenced("".join(data["text/plain"]), "{.text .output}"))
    return "\n\n".join(pieces)


class Shown(File):
    """A notebook, script or configuration as a page, which links reach by the file's own name."""

    def __init__(self, path: str, config: MkDocsConfig, inclusion: InclusionLevel) -> None:
        where = {"dest_uri": f"{path}.html", "inclusion": inclusion}
        super().__init__(path, str(ROOT), config.site_dir, False, **where)

    def is_documentation_page(self) -> bool:
        return True

    @property
    def content_string(self) -> str:
        path = ROOT / self.src_uri
        text = path.read_text("utf-8")
        if path.suffix == ".ipynb":
            return notebook(text)
        listing = fenced(text, LANGUAGES.get(path.suffix, "text"))
        return f"---\nsearch:\n  exclude: true\n---\n# `{self.src_uri}`\n\n{listing}"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The theme's files, every page, and every file that a page links to."""
    found = Files([x for x in files if x.src_dir != config.docs_dir])

    def add(path: str, inclusion: InclusionLevel) -> None:
        if path.endswith((".md", ".css", *PICTURES)):
            found.append(File(path, str(ROOT), config.site_dir, False, inclusion=inclusion))
        else:
            found.append(Shown(path, config, inclusion))

    pages = [x.relative_to(ROOT).as_posix() for pattern in PAGES for x in ROOT.glob(pattern)]
    for path in [*sorted(pages), "docs/site/style.css"]:
        add(path, InclusionLevel.INCLUDED)
    for page in found.documentation_pages():
        for link in re.findall(r'(?:\]\(|src="|href=")([\w./-]+)', page.content_string):
            path = posixpath.normpath(posixpath.join(posixpath.dirname(page.src_uri), link))
            is_ours = not path.startswith(("../", "/")) and (ROOT / path).is_file()
            if is_ours and path not in found.src_uris:
                add(path, InclusionLevel.NOT_IN_NAV)
    return found


def helps(command: click.Command, name: str, parent: click.Context | None) -> Iterator[str]:
    context = click.Context(command, parent, name, terminal_width=80, **command.context_settings)
    yield f"## {context.command_path}\n\n{fenced(context.get_help(), 'text')}"
    if isinstance(command, click.Group):
        for child in command.list_commands(context):
            yield from helps(command.get_command(context, child), child, context)


def on_page_markdown(markdown: str, **_: Any) -> str:
    """The comment `<!-- --help -->` stands for every command's help."""
    return re.sub(
        "<!-- --help -->", lambda _: "\n\n".join(helps(cli.main, "tensorsg", None)), markdown
    )


def on_post_build(config: MkDocsConfig) -> None:
    """MkDocs checks links in Markdown. This checks those in raw HTML and in docstrings too."""

    @cache
    def anchors(page: Path) -> set[str]:
        return set(re.findall(r' id="([^"]*)"', page.read_text("utf-8")))

    site = Path(config.site_dir)
    for page in sorted(set(site.rglob("*.html")) - {site / "404.html"}):
        tags = re.findall(r'<(\w+)[^<>]* (?:href|src)="([^"]*)"', page.read_text("utf-8"))
        for tag, link in set(tags):
            url, name = urlsplit(unescape(link)), page.relative_to(site)
            target = page.parent / unquote(url.path) if url.path else page
            if url.scheme or url.netloc:
                if tag != "a" and url.scheme != "data":
                    log.warning(f"{name} loads {link} from the network")
            elif not target.exists():
                log.warning(f"{name} links to {link}, which is not in the site")
            elif url.fragment and unquote(url.fragment) not in anchors(target.resolve()):
                log.warning(f"{name} links to {link}, but there is no such anchor")
