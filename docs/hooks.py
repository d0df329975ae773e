"""MkDocs hooks that typeset the notebooks' equations and link to each notebook's file."""

import re
from pathlib import PurePath

from bs4 import BeautifulSoup
from latex2mathml.converter import convert

_EQUATION = re.compile(r"(\$\$.+?\$\$|\$.+?\$)", re.DOTALL)


def on_page_content(html, page, **_):
    source = PurePath(page.file.src_uri)
    if source.suffix != ".ipynb":
        return html
    soup = BeautifulSoup(html, "html.parser")
    for script in soup.find_all("script"):
        if re.search("mathjax|mermaid", str(script), re.IGNORECASE):  # they load from the network
            script.decompose()
    for cell in soup.select(".jp-RenderedMarkdown"):
        for text in cell.find_all(string=_EQUATION):
            text.replace_with(*map(_typeset, _EQUATION.split(text)))

    link = soup.new_tag(
        "a", href=source.name, download=source.name, string="Download this notebook"
    )
    soup.h1.insert_after(link)
    link.wrap(soup.new_tag("p"))
    return str(soup)


def _typeset(piece):
    """An equation as MathML, which browsers draw by themselves. Other text is left alone."""
    if not _EQUATION.fullmatch(piece):
        return piece
    display = "block" if piece.startswith("$$") else "inline"
    return BeautifulSoup(convert(piece.strip("$"), display=display), "html.parser")
