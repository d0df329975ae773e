"""A command for each pipeline, configured by flags and a TOML file."""

import inspect
import tomllib
from pathlib import Path
from typing import Any

import click

import pyrodyn
from pyrodyn._utils.errors import InputError, recorded_warnings
from pyrodyn._utils.files import user_path
from pyrodyn._utils.validation import one_of
from pyrodyn.cli import options

_COMMANDS = {
    "bursts": "Pipeline: bursts in each channel.",
    "ae-hmm": "Pipeline: an HMM of amplitude envelopes.",
    "tde-hmm": "Pipeline: an HMM of delay-embedded data.",
    "ae-dynemo": "Pipeline: DyNeMo on amplitude envelopes.",
    "tde-dynemo": "Pipeline: DyNeMo on delay-embedded data.",
    "fmri": "Pipeline: states of regional activity and connectivity.",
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
            *pyrodyn.pipelines.running.OF_PEOPLE,
            *inspect.signature(pyrodyn.pipelines.Questions).parameters,
        ]
        of_fit = inspect.signature(pyrodyn.fit).parameters
        valid += [n for n in of_fit if n not in ("model", "data", "prepare")]
    for name, value in settings.items():
        one_of(f"key in {where}:", name, [n for n in valid if n not in ("client", "checkpoint")])
        pair = (
            isinstance(value, list)
            and len(value) == 2
            and all(isinstance(v, int | float) for v in value)
        )
        if name in ("band", "frequency_range", "evoked_window") and not pair:
            raise InputError(
                f"{where}: {name} must be two numbers, such as [1, 45]; got {value!r}."
            )


def _command(name: str, summary: str) -> click.Command:
    trains = name != "static-networks"

    def run(files: tuple[str, ...], config: Path | None, **flags: Any) -> None:
        function = getattr(pyrodyn.pipelines, name.replace("-", "_"))
        settings = _configuration(config)
        reading = settings.pop("read", {}) | options.read_options(flags)
        _validate(function, settings, config)
        settings |= options.questions(flags) | options.people(flags)
        settings |= {key: flags[key] for key in ("resample", "align") if flags.get(key) is not None}
        if flags.get("bandpass"):
            settings["band"] = flags["bandpass"]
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
            notes: list[str] = []
            with recorded_warnings(notes):
                data = pyrodyn.read(list(files), **reading)
            if name != "bursts":
                options.require_parcellation(flags, len(data.channels))
            results = function(data, client=client, **settings)
            for each in results.values() if isinstance(results, dict) else [results]:
                each.warnings[:0] = notes
            if options.is_first_rank():
                results.save(flags["out"], True, flags["parcellation"], flags["formats"])

    of_models = [
        options.counting(None),
        options.training,
        options.resuming,
        options.aligning,
        *[options.personalising] * (not name.endswith("dynemo")),
        options.asking,
    ]
    decorators = [
        click.argument("files", nargs=-1, required=True),
        click.option("--config", type=user_path, metavar="PATH", help=_HELP),
        options.drawing,
        *(of_models if trains else [options.comparing]),
        *[options.filtering, options.resampling] * (trains and name != "fmri"),
        options.reading,
        options.writing,
    ]
    return click.command(name, help=summary)(options.together(*decorators)(run))


ALL = tuple(_command(name, summary) for name, summary in _COMMANDS.items())
