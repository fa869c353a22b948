"""Small tables for notebooks."""

from collections.abc import Iterable, Sequence
from html import escape


def html_table(
    caption: str, rows: Iterable[Sequence[object]], *, header: Sequence[str] = ()
) -> str:
    """Return a table whose first column names the rows. All text is escaped."""
    lines = ["<table>", f"<caption>{escape(caption)}</caption>"]
    if header:
        lines.append(f"<tr>{_cells('th', header)}</tr>")
    lines += [f"<tr>{_cells('th', row[:1])}{_cells('td', row[1:])}</tr>" for row in rows]
    return "\n".join([*lines, "</table>"])


def html_paragraphs(texts: Iterable[str]) -> str:
    return "".join(f"\n<p>{escape(text)}</p>" for text in texts)


def _cells(tag: str, cells: Iterable[object]) -> str:
    return "".join(f'<{tag} style="text-align: left">{escape(str(cell))}</{tag}>' for cell in cells)
