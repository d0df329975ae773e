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
from matplotlib.figure import Figure

from pyrodyn._utils.errors import recorded_warnings
from pyrodyn._utils.files import replacing, user_path
from pyrodyn._utils.validation import require
from pyrodyn.data.readers.read import as_dataset
from pyrodyn.plot.style import noun
from pyrodyn.report import findings, methods
from pyrodyn.report.figures import figures
from pyrodyn.report.tables import as_frame
from pyrodyn.results.applied import applied
from pyrodyn.results.follows import CHECKS
from pyrodyn.results.record import Record, shown_record_of

_MOST_ROWS = 200
_LARGE_TESTS = {
    f"{kind}_{measure}_test": f"{kind.capitalize()} test of {words}"
    for kind in ("group", "paired")
    for measure, words in (("power", "log power"), ("connectivity", "connectivity"))
} | {"evoked_contrast_test": "Test between the kinds of event"}
_PRINT_DPI = 300  # of the images inside vector figures
_NO_STAMPS = {"png": {"Software": None}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}


def write(path: str | Path, fit: Any, data: Any = None, parcellation: object = None) -> None:
    """Write a report on a fit, as one self-contained page.

    Parameters
    ----------
    path : path
        The HTML file.
    fit : Fit
        From `pyrodyn.fit` or `pyrodyn.load`.
    data : Dataset, optional
        Its training data. The report then has spectra, networks and residuals too.
    parcellation : path, NIfTI image or array (channel, 3), optional
        As for `plot.brain_maps`. The networks are then drawn in the brain.
    """
    require(path, str | Path, "the report's path first, and then the fit")
    notes: list[str] = []
    with recorded_warnings(notes):
        if data is not None and not shown_record_of(fit).decoded.timelines:  # an imported fit
            fit = applied(fit, as_dataset(data))
        found = findings.of_states(fit)
        if data is not None:
            data = as_dataset(data)
            found |= findings.of_residuals(fit, data)
            if data.sampling_frequency or not found.get("residuals"):
                found |= findings.of_spectra(fit, data)
        elif parcellation is not None:
            found |= findings.of_regions(fit)
    render(user_path(path), fit, found, notes, parcellation=parcellation)


def _image(figure: Figure, kind: str, dpi: int = 110) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi, metadata=_NO_STAMPS[kind])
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
    names = {"state": noun(results).lower()}
    caption += f" (the first {_MOST_ROWS} of {len(frame)} rows)" * (len(frame) > _MOST_ROWS)
    rows = [
        [_cell(value) for value in row] for row in frame.head(_MOST_ROWS).itertuples(index=False)
    ]
    return {
        "caption": caption,
        "columns": [names.get(c, str(c)).replace("_", " ") + units.get(c, "") for c in frame],
        "rows": rows,
    }


def _strongest(test: xr.Dataset) -> xr.Dataset | None:
    """A row for each state of a test with many entries; None if nothing could be tested."""
    statistic = "t" if "t" in test else "F"
    table = test.reset_coords(drop=True).to_dataframe().dropna(subset=statistic).reset_index()
    if table.empty:
        return None
    rows = table.loc[table[statistic].abs().groupby(table["state"]).idxmax()].set_index("state")
    rows["entries"] = (table["p"] < 0.05).groupby(table["state"]).sum()
    shown = [*(dim for dim in test.dims if dim != "state"), "effect", statistic, "p", "entries"]
    found = xr.Dataset(rows[[name for name in shown if name in rows]])
    return found.assign_coords(state=found["state"].assign_attrs(test["state"].attrs))


def _answers(fit: Record | None, found: dict[str, Any]) -> list[dict[str, Any]]:
    """Tables of what the states are, and of the tests that were asked for."""
    tables = []
    if "sweep" in found:
        about = found["sweep"].attrs
        caption = (
            f"The number of states, {about['chosen']}, is the smallest that is tied with the best "
            f"in held-out log likelihood, in nats on the {about['scale']} scale."
        )
        tables.append(_table(caption, found["sweep"]))
    if fit is not None and "states" in fit.diagnostics:
        verdicts = [": ".join(filter(None, own.values())) for own in fit.diagnostics["states"]]
        variables = {"share_of_time": fit.diagnostics["occupancy"], "verdict": verdicts}
        states = xr.Dataset(
            {n: ("state", v) for n, v in variables.items()}, {"state": fit.means["state"]}
        )
        share = f"{fit.diagnostics['identity']:.0%}"
        caption = f"Knowing who was recorded explains {share} of the entropy."
        if checked := fit.diagnostics.get("checked"):
            caption += f" Checked: {', '.join(checked)}."
            if unchecked := [name for name in CHECKS if name not in checked]:
                caption += f" Not checked, for want of such data: {', '.join(unchecked)}."
        tables.append(_table(caption, states))
    if "score" in found:
        caption = "Each recording's log density, in nats a sample"
        caption += (
            ", and its percentile among the model's own." if "percentile" in found["score"] else "."
        )
        tables.append(_table(caption, found["score"]))
    for name in ("group_test", "paired_test"):
        if name in found:
            test, about = found[name], found[name].attrs
            caption = (
                f"{name.replace('_', ' ').capitalize()} of {about['label']} ({about['contrast']}), "
                f"with {about['n_observations']} {about['unit']}s. p is corrected for the whole table. "
                "Lifetimes and intervals allow for unfinished visits and come from equally long "
                "stretches, so their effects can differ from the summary's."
            )
            if "statistic" in test.dims:
                test = test.assign_coords(statistic=test["statistic"].str.replace("_", " "))
            tables.append(_table(caption, test))
    for name, what in _LARGE_TESTS.items():
        if name in found and (strongest := _strongest(found[name])) is not None:
            caption = (
                f"{what} ({found[name].attrs['contrast']}): each state's strongest effect, and how "
                f"many entries have p under 0.05. p is corrected for all of {name}.nc."
            )
            tables.append(_table(caption, strongest))
    if "agreement" in found:
        means = found["agreement"][["run_to_run", "split_half", "between_states", "chance"]]
        means = means.mean(["run", "split"])
        caption = (
            "Agreement between fits, as correlations of time courses. It means little unless well "
            "above the last two columns."
        )
        tables.append(
            _table(caption, means.assign_coords(state=fit.means["state"]) if fit else means)
        )
    return tables


def _quality(fit: Record) -> tuple[str, str]:
    found = fit.diagnostics
    if "r_hat" not in found:
        return "ELBO", f"{fit.elbo:,.1f} nats ({fit.elbo_method})"
    least = found["effective_sample_size"]
    return "Chains", f"R-hat at most {found['r_hat']:.3f}; at least {least:,.0f} effective draws"


def _what_was_run(fit: Record) -> list[tuple[str, str]]:
    facts, found = fit.facts, fit.diagnostics
    rate = f" at {facts['sampling_frequency']:g} Hz" if facts["sampling_frequency"] else ""
    state = "converged" if found["converged"] else "not converged"
    data = f"{len(fit.decoded.timelines)} recordings of {len(facts['channels'])} channels{rate}"
    prepared = f"{found['n_samples']:,} samples of {len(facts['prepared_channels'])} channels"
    passes = f"{found['n_epochs']} passes in {found['seconds']:.1f} s"
    inputs = [("Data", data), ("Preparation", ", ".join(facts["preparation"]) or "none")]
    if not found["n_samples"]:
        return [*inputs, ("Training", "by osl-dynamics, on other data")]
    return [
        *inputs,
        ("Trained on", f"{facts['trained_on']}: {prepared}")
        if "trained_on" in facts
        else ("Prepared data", prepared),
        ("Training", f"{passes}, {state}; seed {found['seed']}"),
        ("Updates", "; ".join(f"{name}: {how}" for name, how in found["updates"].items())),
        _quality(fit),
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
    formats: Sequence[str] = ("png",),
) -> None:
    """Write the page, and with `figure_folder` each figure as files in these `formats` too."""
    fit = None if fit is None else shown_record_of(fit)
    if "null_test" in found and (p := found["null_test"]["p"].item()) > 0.05:
        doubt = f"The states are not shown to explain more than they do in stationary noise (p = {p:.2g})."
        notes = [*notes, doubt]
    if fit is not None and fit.width_caveat:
        notes = [*notes, fit.width_caveat]
    images = []
    for name, caption, figure in figures(fit, found, parcellation):
        png = _image(figure, "png")
        images.append({"caption": caption, "data": base64.b64encode(png).decode()})
        if figure_folder is not None:
            for kind in formats:
                with replacing(figure_folder / f"{name}.{kind}") as draft:
                    draft.write_bytes(png if kind == "png" else _image(figure, kind, _PRINT_DPI))
        plt.close(figure)
    tables = []
    if "summary" in found:
        by_state = found["summary"][[n for n, v in found["summary"].items() if v.ndim == 2]]
        tables = [
            _table("Means over recordings", by_state.mean("recording", keep_attrs=True)),
            _table("Each recording", by_state),
        ]
    facts = fit and fit.facts
    used = []
    if fit and "spectra" in found:
        used.append("regression" if facts["mixes"] else "multitaper")
    if settings and "applied to" not in settings:
        used.append("pipeline")
    used += [name for name in found if name.endswith("_test") and name not in _LARGE_TESTS]
    if "sweep" in found:
        used.insert(0, f"{found['sweep'].attrs['scale']}_sweep")
    text, references = methods.paragraph(facts, fit and len(fit.means), used)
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
            answers=_answers(fit, found),
            methods=text,
            references=references,
        )
    )
    with replacing(path) as draft:
        draft.write_text(html, encoding="utf-8")
