"""The commands fit, apply, demo, check, report, sweep and null-test."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import pyrodyn
from pyrodyn._utils.errors import InputError, recorded_warnings
from pyrodyn._utils.files import user_path
from pyrodyn.cli import options
from pyrodyn.cli.remedies import as_flags

if TYPE_CHECKING:
    from pyrodyn.data import Dataset
    from pyrodyn.results.fit import Fit

_files = click.argument("files", nargs=-1, required=True)


def _analyses(
    data: "Dataset", flags: options.Flags, notes: list[str], client: object, fit: "Fit"
) -> dict[str, Any]:
    """The spectra and regional maps that `fit` reports. `notes` gets the reason if spectra fail."""
    from pyrodyn.report import findings

    found: dict[str, Any] = {}
    if data.sampling_frequency and fit.model.observation.continuous:
        try:
            found |= findings.of_spectra(fit, data, flags["bandpass"], client)
        except InputError as error:
            notes.append(f"There are no spectra. {error}")
    if flags["parcellation"] and flags["lags"] is None:
        found |= findings.of_regions(fit)
    return found


@click.command()
@_files
@options.counting(8)
@click.option("--window", type=int, help="The Wishart mixture's window, in samples.")
@options.modelling
@options.preparing
@options.personalising
@options.asking
@options.drawing
@options.reading
@options.writing
@options.resuming
def fit(files: tuple[str, ...], **flags: Any) -> None:
    """Fit a model, and write the fit, statistics, figures and a report."""
    from pyrodyn.pipelines.running import count_of, run

    asked = options.questions(flags) | options.people(flags) | options.fit_options(flags)
    model = options.model(flags, count_of(flags["states"], asked), window=flags["window"])
    steps = options.steps(flags)
    notes: list[str] = []
    with (
        options.results_folder(flags) as checkpoint,
        options.client(flags) as client,
        recorded_warnings(notes),
    ):
        data = pyrodyn.read(list(files), **options.read_options(flags))
        options.require_parcellation(flags, len(data.channels))
        analyse = partial(_analyses, data, flags, notes, client)
        asked |= {"client": client, "checkpoint": checkpoint}
        writes = options.is_first_rank()
        path = flags["out"] / "fit.nc" if writes else None
        results = run(None, model, data, steps, analyse, {}, asked, save_to=path, summarise=writes)
        if writes:
            results.warnings = notes  # these include the warnings from reading and fitting
            results.save(flags["out"], True, flags["parcellation"], flags["formats"])
            name, values = next(iter(results["summary"].items()))
            table = values.to_pandas().to_string(max_rows=20, float_format="{:.3f}".format)
            if "sweep" in results.analyses:
                about = results["sweep"].attrs
                options.say(flags, f"Chose {about['chosen']} on the {about['scale']} scale.")
            options.say(flags, f"{results.fit}\n{name.replace('_', ' ').capitalize()}:\n{table}")


@click.command()
@click.argument("fit", type=user_path)
@_files
@options.testing
@options.drawing
@options.reading
@options.writing
def apply(fit: Path, files: tuple[str, ...], **flags: Any) -> None:
    """Apply a saved FIT, or a folder from osl-dynamics, to new recordings."""
    notes: list[str] = []
    with options.results_folder(flags), options.client(flags) as client:
        with recorded_warnings(notes):
            data = pyrodyn.read(list(files), **options.read_options(flags))
        options.require_parcellation(flags, len(data.channels))
        asked = options.questions(flags) | {"client": client, "progress": not flags["quiet"]}
        results = pyrodyn.pipelines.apply(fit, data, **asked)
        results.warnings[:0] = notes
        results.save(flags["out"], True, flags["parcellation"], flags["formats"])
        scores = results["score"].reset_coords(drop=True).to_pandas()
        options.say(flags, scores.to_string(max_rows=20, float_format="{:.3f}".format))


@click.command()
@click.option("--out", default="demo", show_default=True, type=user_path, metavar="PATH")
@click.option("--overwrite", is_flag=True, help="Replace results there that are not a demo's.")
@click.option("--seed", type=click.IntRange(0), default=0)
def demo(**flags: Any) -> None:
    """Find simulated oscillating networks, and say how well."""
    from pyrodyn import analysis, prepare
    from pyrodyn.pipelines.running import run
    from pyrodyn.report import findings

    mark = flags["out"] / ".demo"
    with options.results_folder(flags | {"overwrite": flags["overwrite"] or mark.exists()}):
        truth = pyrodyn.simulate.oscillating_networks(6000, n_recordings=4, seed=flags["seed"])
        click.echo("Simulated 4 recordings of 60 s, in which 4 networks take turns to oscillate.")
        steps = [
            prepare.Standardize(),
            prepare.TimeDelayEmbed(7),
            prepare.PCA(24),
            prepare.Standardize(),
        ]
        model = pyrodyn.HMM(4, pyrodyn.observations.Gaussian(learn_mean=False))
        analyse = partial(findings.of_spectra, data=truth.data, band=(1, 45))
        results = run(None, model, truth.data, steps, analyse, {}, {"seed": flags["seed"]})
        results.save(flags["out"], overwrite=True)
        mark.touch()
        paths = results.fit.state_paths()
        dice = analysis.dice(truth.state_paths, paths)
        click.echo(f"Dice coefficient against the true states: {dice:.3f}")
        psd = results["spectra"]["psd"].mean(["recording", "channel"])
        peaks = psd.rolling(frequency=7, center=True).mean().idxmax("frequency")
        for true, state in enumerate(analysis.match_states(truth.state_paths, paths)):
            hertz = float(truth.parameters["frequency"][true])
            peak = float(peaks[state])
            click.echo(f"  the {hertz:g} Hz network is state {state}, which peaks at {peak:g} Hz")
    click.echo(f"Open {flags['out'] / 'report.html'}")


@click.command()
@_files
@options.reading
def check(files: tuple[str, ...], **flags: Any) -> int:
    """Print what was read and every problem, without training."""
    found = pyrodyn.check(list(files), **options.read_options(flags))
    click.echo(as_flags(found))
    return 1 if found.errors else 0


@click.command()
@click.argument("fit", type=user_path)
@click.argument("files", nargs=-1)
@click.option(
    "--out", type=user_path, metavar="PATH", help="Default: FIT with the extension .html."
)
@click.option("--overwrite", is_flag=True, help="Replace an earlier report.")
@options.locating
@options.reading
def report(
    fit: Path, files: tuple[str, ...], out: Path | None, overwrite: bool, **flags: Any
) -> None:
    """Write a report on a saved fit; with its data FILES, spectra too."""
    from pyrodyn.results.record import Record

    fit = fit / "fit.nc" if fit.is_dir() else fit
    out = out or fit.with_suffix(".html")
    if out.exists() and not overwrite:
        raise InputError(f"{out} exists. Choose another --out, or pass --overwrite.")
    data = pyrodyn.read(list(files), **options.read_options(flags)) if files else None
    record = Record.read(fit)
    options.require_parcellation(flags, len(record.facts["channels"]))
    # Without the data, maps come from the fit's parameters. Mapping those back to the channels
    # needs the preparation, so the whole fit is loaded.
    source = pyrodyn.load(fit) if flags["parcellation"] and not files else record
    pyrodyn.report.write(out, source, data, flags["parcellation"])
    click.echo(f"Wrote {out}")


@click.command()
@_files
@click.option(
    "--states", "--modes", default="1-8", show_default=True, callback=options.numbers(int)
)
@click.option(
    "--window",
    "--windows",
    callback=options.numbers(int),
    help="Wishart windows, such as 10,25,50.",
)
@click.option(
    "--eta", callback=options.numbers(float), help="Fixed values of the Wishart mixture's eta."
)
@click.option("--surrogates", "n_surrogates", default=0, help="Run the null test on the best.")
@click.option(
    "--scale",
    type=click.Choice(["auto", "prepared", "signal"]),
    default="auto",
    show_default=True,
    help="What is scored. auto takes the signal where samples are dependent.",
)
@click.option("--try-lags", callback=options.numbers(int), help="Values of --lags, such as 5,9.")
@click.option("--try-pca", callback=options.numbers(int), help="Values of --pca, such as 16,32.")
@click.option("--bi-cross-validation", is_flag=True, help="Get a second opinion on the states.")
@click.option("--folds", type=int, default=5, show_default=True)
@click.option("--by", help="Split by recording, block or a label such as subject.")
@click.option(
    "--parameters", type=click.Choice(["point", "posterior"]), default="point", show_default=True
)
@options.modelling
@options.preparing
@options.reading
@options.writing
def sweep(files: tuple[str, ...], **flags: Any) -> None:
    """Cross-validate the number of states, the window, eta, lags or components."""
    for name in ("lags", "pca"):
        flags[name] = flags[f"try_{name}"][0] if flags[f"try_{name}"] else flags[name]
    model, steps = options.model(flags, 1), options.steps(flags)
    with options.results_folder(flags), options.client(flags) as client:
        found = pyrodyn.sweep(
            model,
            pyrodyn.read(list(files), **options.read_options(flags)),
            n_states=flags["states"],
            n_folds=flags["folds"],
            prepare=steps,
            client=client,
            n_lags=flags["try_lags"],
            n_components=flags["try_pca"],
            scale=flags["scale"],
            bi_cross_validation=flags["bi_cross_validation"],
            **{name: flags[name] for name in ("window", "eta", "by", "parameters", "n_surrogates")},
            **options.fit_options(flags),
        )
        pyrodyn.report.write_csv(flags["out"] / "sweep.csv", found.table.assign(scale=found.scale))
        found.plot().savefig(flags["out"] / "sweep.png", dpi=110)
        shown = ["per_sample", "difference", "difference_se", "tied", "log_bayes_factor"]
        options.say(flags, found.table[shown].round(3).to_string())
        options.say(flags, f"In nats, on the {found.scale} scale.")
        options.say(flags, f"Best: {found.best}\nSimplest tied with it: {found.simplest}")
        if found.window:
            options.say(flags, f"Window by the heuristic: {found.window}")
        if (second := found.bi_cross_validation) is not None:
            pyrodyn.report.write_csv(flags["out"] / "bi_cross_validation.csv", second)
            options.say(flags, f"Bi-cross-validation:\n{second.round(3).to_string()}")
        if found.null:
            _write_null_test(found.null, flags)


def _write_null_test(found: Any, flags: options.Flags) -> None:
    import pandas as pd

    names = ["data", *(f"surrogate {i + 1}" for i in range(len(found.null)))]
    table = pd.DataFrame({"source": names, "gain": [found.gain, *found.null]})
    pyrodyn.report.write_csv(flags["out"] / "null_test.csv", table.assign(p=pd.Series([found.p])))
    found.plot().savefig(flags["out"] / "null_test.png", dpi=110)
    options.say(flags, str(found))


@click.command("null-test")
@_files
@click.option("--states", "--modes", type=int, default=8, show_default=True)
@click.option("--window", type=int, help="The Wishart mixture's window, in samples.")
@click.option("--surrogates", "n_surrogates", default=19, show_default=True)
@click.option("--heavy-tails", is_flag=True, help="Let the surrogates keep heavy tails.")
@click.option("--by", help="Split by recording, block or a label such as subject.")
@options.modelling
@options.preparing
@options.reading
@options.writing
def null_test(files: tuple[str, ...], **flags: Any) -> None:
    """Test whether there are states at all, against stationary surrogates."""
    model = options.model(flags, flags["states"], window=flags["window"])
    with options.results_folder(flags), options.client(flags) as client:
        found = pyrodyn.null_test(
            model,
            pyrodyn.read(list(files), **options.read_options(flags)),
            prepare=options.steps(flags),
            n_surrogates=flags["n_surrogates"],
            surrogates="heavy_tails" if flags["heavy_tails"] else "phase",
            by=flags["by"],
            client=client,
            **options.fit_options(flags),
        )
        _write_null_test(found, flags)


ALL = (demo, check, fit, apply, sweep, null_test, report)
