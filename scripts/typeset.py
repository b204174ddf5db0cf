"""A hook for MkDocs that turns the manual's LaTeX into MathML, which needs no script to show."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
_STYLE = """<style>
math {font-size: 1.1em}
math[display=block] {margin: 0 0 1.3em; overflow: auto hidden}
.wy-table-responsive table td {white-space: normal}
</style>
"""


def _typeset(found: re.Match[str]) -> str:
    element, latex = found.groups()
    return str(convert(html.unescape(latex), display="block" if element == "div" else "inline"))


def on_page_content(content: str, **_: object) -> str:
    typeset, count = _FORMULA.subn(_typeset, content)
    return _STYLE + typeset if count else content
