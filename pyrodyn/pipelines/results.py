"""What a pipeline returns, and the folder that it is saved as."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import xarray as xr

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.files import replacing, require_writable, user_path
from pyrodyn._utils.printing import ShownAsText
from pyrodyn._utils.validation import one_of

CHECKPOINT = "checkpoint.npz"
_OUTPUTS = ("fit.nc", "report.html", "summary.csv", "sweep.csv", "null_test.csv")


def claim(folder: Path, overwrite: bool) -> None:
    """Raise if the folder is not writable, or if it holds results and `overwrite` is false."""
    require_writable(folder)
    earlier = [name for name in _OUTPUTS if (folder / name).exists()]
    if earlier and not overwrite:
        raise InputError(
            f"{folder} already holds results ({earlier[0]}). Choose another folder, or "
            "allow overwrite (--overwrite)."
        )


def folder_name(index: int, channel: str) -> str:
    """A safe folder name made from a channel's index and name."""
    return f"{index}-{re.sub(r'[^A-Za-z0-9_-]', '', channel)[:40]}"


def _write(path: Path, dataset: xr.Dataset) -> None:
    """Write a netCDF file, with the labels' names made legal there."""
    legal = {n: re.sub(r"^\W|[/\x00-\x1f]|\s$", "_", str(n)) or "_" for n in dataset.coords}
    with replacing(path) as draft:
        renamed = dataset.rename({n: new for n, new in legal.items() if n != new})
        renamed.to_netcdf(draft, engine="netcdf4")


@dataclass
class Results(ShownAsText):
    """A fit and its analyses, which are looked up by name: ``results["spectra"]``.

    Attributes
    ----------
    title : str
        The report's heading.
    fit : Fit or None
        None for static networks.
    analyses : dict
        Labelled results by name.
    settings : dict
        The settings that the report lists.
    warnings : list of str
        The warnings from the analyses. Those from fitting are in ``fit.diagnostics``.
    is_trained : bool
        False if the fit was only applied to these data.
    """

    title: str | None
    fit: Any = field(repr=False)
    analyses: dict[str, Any] = field(repr=False)
    settings: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    is_trained: bool = True

    def __getitem__(self, name: str) -> Any:
        return self.analyses[one_of("result", name, self.analyses)]

    def __str__(self) -> str:
        lines = [str(part) for part in (self.title, self.fit) if part is not None]
        lines.append(f"Analyses: {', '.join(self.analyses)}")
        return "\n".join(lines + [f"Warning: {text}" for text in self.warnings])

    def save(
        self,
        folder: str | Path,
        overwrite: bool = False,
        parcellation: Any = None,
        formats: Sequence[str] | str = "png",
    ) -> None:
        """Write fit.nc, summary.csv, a netCDF file per analysis, figures/ and report.html.

        An applied fit is not written again. Its results have time_courses/, a file for each recording.

        Parameters
        ----------
        folder : path
            It is made if it is missing.
        overwrite : bool
            Replace earlier results there.
        parcellation : path, NIfTI image or array (channel, 3), optional
            As for `plot.brain_maps`. Maps and networks are then drawn in the brain.
        formats : str or list of str
            The figures' file formats: any of png, svg and pdf.
        """
        from pyrodyn.report import page, write_csv

        formats = [formats] if isinstance(formats, str) else formats
        formats = [one_of("format", name, ["png", "svg", "pdf"]) for name in formats]
        claim(folder := user_path(folder), overwrite)
        if self.fit is not None and self.is_trained:
            self.fit.save(folder / "fit.nc")
        elif self.fit is not None:
            for i, (courses, path) in enumerate(
                zip(self.fit.time_courses(), self.fit.state_paths())
            ):
                name = folder_name(i, courses["recording"].item())
                _write(
                    folder / "time_courses" / f"{name}.nc",
                    courses.to_dataset().assign(state_path=path),
                )
        for name, result in self.analyses.items():
            _write(
                folder / f"{name}.nc",
                result if isinstance(result, xr.Dataset) else result.to_dataset(),
            )
        if "summary" in self.analyses:
            write_csv(folder / "summary.csv", self["summary"])
        for name in ("group_test", "paired_test", "score"):
            if name in self.analyses:
                write_csv(folder / f"{name}.csv", self[name])
        options = {"title": self.title, "settings": self.settings, "parcellation": parcellation}
        page.render(
            folder / "report.html",
            self.fit,
            self.analyses,
            self.warnings,
            figure_folder=folder / "figures",
            formats=formats,
            **options,
        )  # type: ignore[arg-type]
