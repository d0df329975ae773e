"""Flags that several commands share, and the objects that they stand for."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

import pyrodyn
from pyrodyn._utils.errors import InputError
from pyrodyn._utils.extras import optional
from pyrodyn._utils.files import user_path
from pyrodyn._utils.progress import silenced

Flags = dict[str, Any]
_MODELS = {
    "hmm": "HMM",
    "dynemo": "DyNeMo",
    "dyneste": "DyNeSte",
    "mdynemo": "MDyNeMo",
    "wishart": "WishartMixture",
}
_OBSERVATIONS = ("gaussian", "student-t", "autoregressive", "poisson", "hierarchical", "individual")


def together(*decorators: Any) -> Callable[[Any], Any]:
    """One decorator made of several, applied so that help lists them in this order."""

    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def _names(context: Any, parameter: Any, text: str | None) -> Any:
    return text if text in (None, "common") else [name.strip() for name in str(text).split(",")]


def numbers(kind: type) -> Callable[..., Any]:
    """A callback that reads "1,2,5" or "1-4"."""

    def parse(context: Any, parameter: Any, text: str | None) -> Any:
        try:
            if text is None or kind is not int:
                return text and [kind(part) for part in text.split(",")]
            ranges = [[int(end) for end in part.split("-")] for part in text.split(",")]
        except ValueError:
            raise click.BadParameter(f"{text!r} is not a list such as 1,2,5 or 1-4.") from None
        return [n for ends in ranges for n in range(ends[0], ends[-1] + 1)]

    return parse


def count_or_auto(context: Any, parameter: Any, text: str | int | None) -> int | str | None:
    """A callback that reads a whole number or "auto"."""
    if text is None or text == "auto":
        return text
    try:
        return int(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a valid integer, or auto.") from None


def counting(default: int | None) -> Callable[[Any], Any]:
    """The flag for the number of states."""
    return click.option(
        "--states",
        "--modes",
        type=click.UNPROCESSED,
        metavar="N",
        default=default,
        show_default=True,
        callback=count_or_auto,
        help="A number, or auto to choose one by cross-validation.",
    )


reading = together(
    click.option("--sampling-frequency", type=float, help="In Hz, for files that do not state it."),
    click.option("--channels", callback=_names, help="Names to keep, with commas; or 'common'."),
    click.option("--exclude", callback=_names, help="Channels to leave out, with commas."),
    click.option(
        "--picks", callback=_names, help="Channel types in MNE files, such as eeg or mag."
    ),
    click.option("--key", help="The variable in a .npz or .mat file."),
    click.option("--transpose", is_flag=True, help="Rows are channels."),
    click.option("--labels", help="A participants table."),
    click.option("--pattern", help="Labels in file names, such as 'Subject{subject}_{condition}'."),
    click.option(
        "--header/--no-header", default=None, help="Whether a table's first row is names."
    ),
    click.option("--delimiter", help="A table's delimiter."),
    click.option("--decimal", help="A table's decimal mark."),
    click.option("--encoding", help="A table's encoding."),
    click.option("--blank-rows", type=click.Choice(["skip", "gap"]), help="What empty rows mean."),
)
filtering = click.option("--bandpass", type=float, nargs=2, metavar="LOW HIGH", help="In Hz.")
resampling = click.option("--resample", type=float, metavar="HZ", help="The rate to fit at.")
aligning = click.option(
    "--align",
    metavar="BY",
    is_flag=False,
    flag_value="subject",
    help="Whiten each subject (the default) or recording by its own covariance.",
)
personalising = together(
    click.option(
        "--individual",
        metavar="BY",
        is_flag=False,
        flag_value="subject",
        help="Learn a linear map for each subject (the default) or recording, with the states.",
    ),
    click.option(
        "--embedding", "n_embedding", type=int, help="Directions in which people's states deviate."
    ),
)
comparing = together(
    click.option("--group", metavar="LABEL", help="Test between the groups that a label makes."),
    click.option("--paired", metavar="LABEL", help="Test between conditions, within subjects."),
    click.option("--covariates", callback=_names, help="Labels to adjust for, with commas."),
    click.option("--blocks", metavar="LABEL", help="The site or the family, for --group."),
)
testing = together(
    comparing,
    click.option("--evoked", callback=_names, help="Test the response to these events."),
    click.option("--evoked-window", type=float, nargs=2, metavar="START STOP", help="In seconds."),
)
asking = together(
    testing,
    click.option("--surrogates", "n_surrogates", type=int, help="Run the null test; 19 is usual."),
    click.option("--agreement", type=int, metavar="RUNS", help="Compare this many runs' states."),
)
locating = click.option(
    "--parcellation",
    type=user_path,
    metavar="PATH",
    help="A NIfTI file, to draw maps in the brain.",
)
drawing = together(
    locating,
    click.option(
        "--format",
        "formats",
        type=click.Choice(["png", "svg", "pdf"]),
        multiple=True,
        default=["png"],
        help="Of the figures; may be repeated.",
    ),
)
preparing = together(
    filtering,
    resampling,
    click.option("--orthogonalize", is_flag=True, help="Symmetric leakage correction."),
    click.option("--align-signs", is_flag=True, help="Match channels' signs across recordings."),
    click.option("--envelope", is_flag=True, help="Take the amplitude envelope."),
    click.option(
        "--standardize",
        type=click.Choice(["recording", "subject", "pooled", "none"]),
        default="recording",
        show_default=True,
        help="Before embedding, and again after PCA. With --paired, the default is subject.",
    ),
    click.option("--lags", type=int, help="Time-delay embedding; odd."),
    click.option("--pca", type=int, metavar="N", help="Components to keep."),
    click.option("--whiten", is_flag=True, help="Give the components unit variance."),
    aligning,
)
training = together(
    click.option("--restarts", "n_restarts", type=int, help="Runs, of which the best is kept."),
    click.option("--epochs", "n_epochs", type=int, help="The most passes."),
)
modelling = together(
    click.option("--model", type=click.Choice(list(_MODELS)), default="hmm", show_default=True),
    click.option(
        "--observation", type=click.Choice(_OBSERVATIONS), default="gaussian", show_default=True
    ),
    click.option(
        "--learn-mean/--zero-mean", default=None, help="Default: zero with --lags, else learnt."
    ),
    click.option(
        "--guide",
        type=click.Choice(["conjugate", "point", "gibbs", "nuts", "bootstrap"]),
        help="Default: the model's.",
    ),
    training,
    click.option("--batch-size", type=int, help="Sequences in a minibatch."),
    click.option("--device", help="A torch device."),
)
writing = together(
    click.option(
        "--out", required=True, type=user_path, metavar="PATH", help="The results folder."
    ),
    click.option("--overwrite", is_flag=True, help="Replace earlier results there."),
    click.option("--seed", type=int, help="Default: 0."),
    click.option("--quiet", is_flag=True, help="Print only warnings and errors."),
    click.option("--workers", type=click.IntRange(1), help="Start this many local Dask workers."),
    click.option("--scheduler", help="The address of a running Dask scheduler."),
)
resuming = click.option(
    "--checkpoint/--no-checkpoint", default=True, help="Resume after an interruption. Default: on."
)


def _given(flags: Flags, names: str) -> Flags:
    return {name: flags[name] for name in names.split() if flags.get(name) is not None}


def read_options(flags: Flags) -> Flags:
    """The arguments for `pyrodyn.read`."""
    options = _given(
        flags,
        "sampling_frequency channels exclude picks key labels pattern header delimiter decimal "
        "encoding blank_rows",
    )
    return options | ({"transpose": True} if flags["transpose"] else {})


def fit_options(flags: Flags) -> Flags:
    """The arguments for `pyrodyn.fit`."""
    return _given(flags, "guide n_restarts n_epochs batch_size device seed") | {
        "progress": not flags["quiet"]
    }


def questions(flags: Flags) -> Flags:
    """The arguments for `pyrodyn.pipelines.Questions`."""
    return _given(
        flags, "group paired covariates blocks evoked evoked_window n_surrogates agreement"
    )


def people(flags: Flags) -> Flags:
    """A pipeline's options for modelling each person."""
    return _given(flags, "individual n_embedding")


def require_parcellation(flags: Flags, n_channels: int) -> None:
    """Raise before any work if --parcellation does not fit the data."""
    if flags["parcellation"] is not None:
        from pyrodyn.plot import brain

        brain.require_parcellation(flags["parcellation"], n_channels)


def steps(flags: Flags) -> list[Any]:
    """The preparation, in the order of the flags' help."""
    p = pyrodyn.prepare
    how, context = flags["standardize"], click.get_current_context()
    if (
        flags.get("paired")
        and context.get_parameter_source("standardize") == ParameterSource.DEFAULT
    ):
        how = "subject"
    scaling = [p.Standardize(pooled=how == "pooled")]
    if how == "subject":
        scaling = [p.Standardize(by="subject", centre_each=not flags["envelope"])]
    if how == "none" or flags["observation"] == "poisson":
        scaling = []
    if flags["whiten"] and flags["pca"] is None:
        raise InputError("--whiten needs --pca N.")
    return [
        *([p.Bandpass(*flags["bandpass"])] if flags["bandpass"] else []),
        *([p.Resample(flags["resample"])] if flags["resample"] is not None else []),
        *[p.Orthogonalize()] * flags["orthogonalize"],
        *[p.AlignSigns()] * flags["align_signs"],
        *[p.AmplitudeEnvelope()] * flags["envelope"],
        *scaling,
        *([p.TimeDelayEmbed(flags["lags"])] if flags["lags"] is not None else []),
        *([p.PCA(flags["pca"], flags["whiten"]), *scaling] if flags["pca"] is not None else []),
        *([p.AlignCovariances(flags["align"])] if flags["align"] else []),
    ]


def model(flags: Flags, n_states: int, **settings: Any) -> Any:
    """The model. `settings` that are None are left out."""
    o, learn = pyrodyn.observations, flags["learn_mean"]
    if learn is None:
        learn = not flags["lags"] and flags["model"] != "wishart"
    classes = (o.Gaussian, o.StudentT, o.Autoregressive, None, o.HierarchicalGaussian, o.Individual)
    cls = classes[_OBSERVATIONS.index(flags["observation"])]
    given = {name: value for name, value in settings.items() if value is not None}
    if "window" in given and flags["model"] != "wishart":
        raise InputError("--window is for the Wishart mixture. Add --model wishart.")
    return getattr(pyrodyn, _MODELS[flags["model"]])(
        n_states, observation=cls(learn_mean=learn) if cls else o.Poisson(), **given
    )


@contextmanager
def client(flags: Flags) -> Iterator[Any]:
    """A Dask client if one was asked for, and otherwise None."""
    workers, address = flags["workers"], flags["scheduler"]
    if workers and address:
        raise InputError("Give --workers or --scheduler, not both.")
    if not workers and not address:
        yield None
        return
    dask = optional("distributed", "A cluster", "cluster")
    local = {
        "n_workers": workers,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 50,
    }
    try:
        connected = dask.Client(address, timeout=20) if address else dask.Client(**local)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check the address."
        ) from error
    with connected:
        yield connected


@contextmanager
def results_folder(flags: Flags) -> Iterator[Path | None]:
    """Check the folder before any work, yield the checkpoint's path, and remove that afterwards."""
    from pyrodyn.pipelines.results import CHECKPOINT, claim

    folder, keeps = flags["out"], flags.get("checkpoint")
    resuming = keeps and folder.is_dir() and any(folder.glob("checkpoint*.npz"))
    claim(folder, bool(flags["overwrite"] or resuming))
    with silenced(bool(flags.get("quiet"))):
        yield folder / CHECKPOINT if keeps else None
    if is_first_rank():
        for file in folder.glob("checkpoint*.npz") if keeps else ():
            file.unlink()
        say(flags, f"Wrote {folder}")


def say(flags: Flags, text: str) -> None:
    """Print, unless --quiet was given."""
    if not flags.get("quiet"):
        click.echo(text)


def is_first_rank() -> bool:
    """False on all but one of the processes that torchrun starts."""
    return "TORCHELASTIC_RUN_ID" not in os.environ or os.environ.get("RANK", "0") == "0"
