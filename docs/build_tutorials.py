"""Run each tutorial and write it, with its output and figures, as a page in docs/tutorials."""

import contextlib
import io
import re
import warnings
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
from latex2mathml.converter import convert

DOCS = Path(__file__).parent


def prose(text):
    """Markdown with its equations as MathML, which needs no script and no network."""
    text = re.sub(
        r"\$\$(.+?)\$\$",
        lambda m: f"<div style='margin: 1em'>{convert(m[1], display='block')}</div>",
        text,
        flags=re.DOTALL,
    )
    return re.sub(r"\$(.+?)\$", lambda m: convert(m[1]), text)


def build(script, folder):
    parts, namespace = [], {"__name__": "tutorial"}
    for i, cell in enumerate(jupytext.read(script).cells):
        if cell.cell_type == "markdown":
            parts.append(prose(cell.source))
            continue
        with (
            contextlib.redirect_stdout(io.StringIO()) as printed,
            warnings.catch_warnings(record=True) as caught,
        ):
            exec(cell.source, namespace)
        notes = "".join(f"{warning.category.__name__}: {warning.message}\n" for warning in caught)
        parts.append(f"```python\n{cell.source}\n```")
        if output := notes + printed.getvalue():
            parts.append(f"```text\n{output}```")
        for number in plt.get_fignums():
            plt.figure(number).savefig(folder / (name := f"{script.stem}-{i}-{number}.png"), dpi=90)
            parts.append(f"![Figure]({name})")
        plt.close("all")
    (folder / f"{script.stem}.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")


if __name__ == "__main__":
    plt.switch_backend("agg")
    (DOCS / "tutorials").mkdir(exist_ok=True)
    for script in sorted(DOCS.parent.glob("tutorials/*.py")):
        print(script.name, flush=True)
        build(script, DOCS / "tutorials")
