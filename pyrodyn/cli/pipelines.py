"""A command for each pipeline, configured by flags and a TOML file."""

import inspect
import tomllib
from pathlib import Path
from typing import Any

import click

import pyrodyn
from pyrodyn._utils.errors import InputError
from pyrodyn._utils.files import user_path
from pyrodyn._utils.validation import one_of
from pyrodyn.cli import options

_COMMANDS = {
    "bursts": "Pipeline: bursts in each channel.",
    "ae-hmm": "Pipeline: an HMM of amplitude envelopes.",
    "tde-hmm": "Pipeline: an HMM of delay-embedded data.",
    "ae-dynemo": "Pipeline: DyNeMo on amplitude envelopes.",
    "tde-dynemo": "Pipeline: DyNeMo on delay-embedded data.",
    "static-networks": "Pipeline: time-averaged spectra and networks.",
}
_HELP = "A TOML file. Top-level keys are the pipeline's arguments; [read] has pyrodyn.read's."


def _configuration(path: Path | None) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig")) if path else {}
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot read the configuration {path} ({error}). Give a UTF-8 TOML file."
        ) from error


def _validate(function: Any, settings: dict[str, Any], where: Path | None) -> None:
    valid = [n for n in inspect.signature(function).parameters if n not in ("data", "options")]
    if "options" in inspect.signature(function).parameters:
        valid += [
            n
            for n in inspect.signature(pyrodyn.fit).parameters
            if n not in ("model", "data", "prepare")
        ]
    for name, value in settings.items():
        one_of(f"key in {where}:", name, [n for n in valid if n not in ("client", "checkpoint")])
        pair = (
            isinstance(value, list)
            and len(value) == 2
            and all(isinstance(v, int | float) for v in value)
        )
        if name in ("band", "frequency_range") and not pair:
            raise InputError(
                f"{where}: {name} must be two numbers, such as [1, 45]; got {value!r}."
            )


def _command(name: str, summary: str) -> click.Command:
    trains = name != "static-networks"

    def run(
        files: tuple[str, ...], config: Path | None, parcellation: Path | None, **flags: Any
    ) -> None:
        function, settings = (
            getattr(pyrodyn.pipelines, name.replace("-", "_")),
            _configuration(config),
        )
        reading = settings.pop("read", {}) | options.read_options(flags)
        _validate(function, settings, config)
        if flags.get("states") is not None:
            settings["n_modes" if name.endswith("dynemo") else "n_states"] = flags["states"]
        if name == "bursts" and not (
            flags["overwrite"] or any(flags["out"].glob("checkpoint*.npz"))
        ):
            for earlier in flags["out"].glob("*/report.html"):
                pyrodyn.pipelines.results.claim(earlier.parent, False)
        with options.results_folder(flags) as checkpoint, options.client(flags) as client:
            if trains:
                settings |= options.fit_options(flags) | {"checkpoint": checkpoint}
            data = pyrodyn.read(list(files), **reading)
            if parcellation is not None and name != "bursts":
                from pyrodyn.plot.brain import require_parcellation

                require_parcellation(parcellation, len(data.channels))
            results = function(data, client=client, **settings)
            if options.is_first_rank():
                results.save(flags["out"], overwrite=True, parcellation=parcellation)

    decorators = [
        click.argument("files", nargs=-1, required=True),
        click.option("--config", type=user_path, metavar="PATH", help=_HELP),
        click.option(
            "--parcellation",
            type=user_path,
            metavar="PATH",
            help="A NIfTI file, to draw maps in the brain.",
        ),
        *(
            [click.option("--states", "--modes", type=int), options.training, options.resuming]
            if trains
            else []
        ),
        options.reading,
        options.writing,
    ]
    return click.command(name, help=summary)(options.together(*decorators)(run))


ALL = tuple(_command(name, summary) for name, summary in _COMMANDS.items())
