"""An MkDocs hook that turns TeX into MathML, which browsers typeset with no script and no network."""

import html
import re

from latex2mathml.converter import convert

FORMULA = re.compile(
    r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S
)


def on_page_content(page_html, **_):
    def typeset(found):
        tag, tex = found[1], html.unescape(found[2])
        display = "block" if tag == "div" else "inline"
        math = convert(tex, display=display)
        return f'<{tag} class="formula">{math}</{tag}>'

    return FORMULA.sub(typeset, page_html)
