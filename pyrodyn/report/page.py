"""Put a fit and its results on one HTML page that needs nothing else."""

import base64
import io
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from pyrodyn._utils.errors import recorded_warnings
from pyrodyn._utils.files import replacing, user_path
from pyrodyn._utils.validation import require
from pyrodyn.data.reading import as_dataset
from pyrodyn.report import findings, methods
from pyrodyn.report.tables import as_frame
from pyrodyn.results.record import Record, record_of

_MOST_ROWS = 200


def write(path: str | Path, fit: Any, data: Any = None) -> None:
    """Write a report on a fit. With its training `data`, the report has spectra and networks too."""
    require(path, str | Path, "the report's path first, and then the fit")
    notes: list[str] = []
    with recorded_warnings(notes):
        found = findings.of_states(fit)
        if data is not None:
            found |= findings.of_spectra(fit, as_dataset(data))
    render(user_path(path), fit, found, notes)


def _png(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    plt.close(figure)
    return buffer.getvalue()


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "n/a" if np.isnan(value) else f"{value:.4g}"
    return str(value)


def _table(caption: str, results: xr.Dataset) -> dict[str, Any]:
    frame = as_frame(results)
    units = {
        n: f" ({v.attrs['units']})"
        for n, v in results.items()
        if v.attrs.get("units", "fraction") != "fraction"
    }
    caption += f" (the first {_MOST_ROWS} of {len(frame)} rows)" * (len(frame) > _MOST_ROWS)
    rows = [
        [_cell(value) for value in row] for row in frame.head(_MOST_ROWS).itertuples(index=False)
    ]
    return {
        "caption": caption,
        "columns": [str(c).replace("_", " ") + units.get(c, "") for c in frame],
        "rows": rows,
    }


def _what_was_run(fit: Record) -> list[tuple[str, str]]:
    facts, found = fit.facts, fit.diagnostics
    rate = f" at {facts['sampling_frequency']:g} Hz" if facts["sampling_frequency"] else ""
    state = "converged" if found["converged"] else "not converged"
    return [
        (
            "Data",
            f"{len(fit.decoded.timelines)} recordings of {len(facts['channels'])} channels{rate}",
        ),
        ("Preparation", ", ".join(facts["preparation"]) or "none"),
        (
            "Prepared data",
            f"{found['n_samples']:,} samples of {len(facts['prepared_channels'])} channels",
        ),
        (
            "Training",
            f"{found['n_epochs']} passes in {found['seconds']:.1f} s, {state}; seed "
            f"{found['seed']}",
        ),
        ("Updates", "; ".join(f"{name}: {how}" for name, how in found["updates"].items())),
        ("ELBO", f"{fit.elbo:,.1f} nats ({fit.elbo_method})"),
    ]


def render(
    path: Path,
    fit: Any,
    found: dict[str, Any],
    notes: Sequence[str],
    *,
    title: str | None = None,
    settings: dict[str, Any] | None = None,
    parcellation: Any = None,
    figure_folder: Path | None = None,
) -> None:
    """Write the page, and with `figure_folder` each figure as a PNG file too."""
    fit = None if fit is None else record_of(fit)
    images = []
    for name, caption, figure in findings.figures(fit, found, parcellation):
        png = _png(figure)
        images.append({"caption": caption, "data": base64.b64encode(png).decode()})
        if figure_folder is not None:
            with replacing(figure_folder / f"{name}.png") as draft:
                draft.write_bytes(png)
    tables = []
    if "summary" in found:
        by_state = found["summary"][[n for n, v in found["summary"].items() if v.ndim == 2]]
        tables = [
            _table("Means over recordings", by_state.mean("recording", keep_attrs=True)),
            _table("Each recording", by_state),
        ]
    facts = fit and fit.facts
    used = (
        []
        if "spectra" not in found or not fit
        else ["regression" if facts["mixes"] else "multitaper"]
    )
    text, references = methods.paragraph(
        facts, fit and len(fit.means), used + ["pipeline"] * bool(settings)
    )
    template = resources.files("pyrodyn.report").joinpath("page.html").read_text(encoding="utf-8")
    html = (
        jinja2.Environment(autoescape=True)
        .from_string(template)
        .render(
            title=title
            or f"{facts['model_name']} with {len(fit.means)} {'modes' if facts['mixes'] else 'states'}",
            run=(_what_was_run(fit) if fit else [])
            + [(k.replace("_", " ").capitalize(), v) for k, v in (settings or {}).items()],
            model=facts and facts["model_text"],
            warnings=list(dict.fromkeys([*(fit.diagnostics["warnings"] if fit else []), *notes])),
            images=images,
            tables=tables,
            methods=text,
            references=references,
        )
    )
    with replacing(path) as draft:
        draft.write_text(html, encoding="utf-8")
