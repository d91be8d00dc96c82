"""report.html: one self-contained page of text, tables and figures."""

import base64
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2

from ofcjax.report.style import PANEL_IN, Plot
from ofcjax.report.words import cell, is_number
from ofcjax.store.folder import OutputFolder

_TEMPLATE = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(
    Path(__file__).with_name("page.html").read_text(encoding="utf-8")
)


class Page:
    """A report, built from the top down. All text is escaped."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self.title, self.subtitle = title, subtitle
        self._blocks: list[dict[str, Any]] = []
        self._images: dict[str, bytes] = {}

    def heading(self, text: str) -> None:
        self._blocks.append({"kind": "heading", "text": text})

    def text(self, text: str) -> None:
        self._blocks.append({"kind": "text", "text": text})

    def code(self, text: str, title: str) -> None:
        """Preformatted text, folded away under its title."""
        self._blocks.append({"kind": "code", "text": text, "title": title})

    def verdict(self, text: str, good: bool) -> None:
        """The outcome in a sentence or two, marked as good or bad."""
        self._blocks.append({"kind": "verdict", "text": text, "good": good})

    def warnings(self, warnings: Iterable[str]) -> None:
        if lines := list(warnings):
            self._blocks.append({"kind": "warnings", "lines": lines})

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]], caption: str = "") -> None:
        """Cells are text, or values for `words.cell`. Columns of numbers are set to the right."""
        cells = [[cell(value) for value in row] for row in rows]
        numeric = [all(is_number(row[column]) for row in cells) for column in range(len(header))]
        self._blocks.append({"kind": "table", "header": header, "rows": cells, "numeric": numeric, "caption": caption})

    def figure(self, name: str, figure: Plot, caption: str = "") -> None:
        """The figure also becomes the file `name`.png, so `name` must not come from a user's file.

        Panels that follow each other stand side by side, where there is room.
        """
        self._images[f"{name}.png"] = image = figure.png()
        shown = {"data": base64.b64encode(image).decode(), "caption": caption}
        kind = "panels" if figure.get_figwidth() <= PANEL_IN else "wide"
        if not self._blocks or self._blocks[-1]["kind"] != kind:
            self._blocks.append({"kind": kind, "figures": []})
        self._blocks[-1]["figures"].append(shown)

    def html(self) -> str:
        return _TEMPLATE.render(
            title=self.title, subtitle=self.subtitle, blocks=self._blocks, version=version("ofcjax")
        )

    def write(self, folder: OutputFolder) -> None:
        for name, image in self._images.items():
            folder.write(name, image)
        folder.write("report.html", self.html())
