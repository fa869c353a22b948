"""A page for each demo, from its docstring, its pictures and its code, and an overview of them."""

import ast
from pathlib import Path
from typing import Any

from pages import DOCS, hidden_contents, write_pages

DEMOS = sorted(DOCS.parent.glob("demos/*.py"))


def _pictures(demo: Path) -> list[str]:
    """Pictures in docs/images belong to the demo whose name theirs begins with."""
    return [f"/images/{path.name}" for path in sorted(DOCS.glob(f"images/{demo.stem}*.png"))]


def _title(demo: Path) -> str:
    words = demo.stem.replace("_", " ").replace("cahn hilliard", "Cahn–Hilliard")
    return words[0].upper() + words[1:]


def _description(demo: Path) -> str:
    text = ast.get_docstring(ast.parse(demo.read_text(encoding="utf-8"))) or ""
    return text.replace("*", r"\*").replace("_", r"\_")


def _page(demo: Path) -> str:
    pictures = "\n\n".join(f"![The demo's picture]({path})" for path in _pictures(demo))
    return (
        f"# {_title(demo)}\n\n{_description(demo)}\n\n{pictures}\n\n"
        f"Run it as `python demos/{demo.name}`.\n\n"
        f"```{{literalinclude}} /../demos/{demo.name}\n```\n"
    )


def _link(demo: Path, text: str) -> str:
    return f"[{text}](generated/demos/{demo.stem}.md)"


def _summary(demo: Path) -> str:
    first_paragraph = _description(demo).partition("\n\n")[0].replace("\n", " ")
    return f"**{_link(demo, _title(demo))}.** {first_paragraph}"


def _overview() -> str:
    cards = "".join(
        f":::{{container}} card\n{_link(demo, f'![{_title(demo)}]({_pictures(demo)[-1]})')}\n\n"
        f"{_summary(demo)}\n:::\n"
        for demo in DEMOS
        if _pictures(demo)
    )
    others = "".join(f"- {_summary(demo)}\n" for demo in DEMOS if not _pictures(demo))
    return f"\n::::{{container}} gallery\n{cards}::::\n\n## Without a picture\n\n{others}"


def _complete_overview(app: Any, page: str, source: list[str]) -> None:
    if page == "gallery":
        source[0] += _overview() + hidden_contents("demos")


def setup(app: Any) -> None:
    write_pages("demos", {f"{demo.stem}.md": _page(demo) for demo in DEMOS})
    app.connect("source-read", _complete_overview)
