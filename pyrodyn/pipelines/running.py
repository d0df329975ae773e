"""The sequence that pipelines and commands share: check, fit, summarise and test."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from pyrodyn import prepare
from pyrodyn._utils.errors import InputError, recorded_warnings, warn_about_data, warn_about_fit
from pyrodyn._utils.parts import declared_personal, rebuilt
from pyrodyn._utils.progress import silenced
from pyrodyn._utils.validation import one_of
from pyrodyn.core import Model
from pyrodyn.data import Dataset
from pyrodyn.fitting.entry import fit
from pyrodyn.observations import Individual
from pyrodyn.pipelines import measures
from pyrodyn.pipelines.measures import Measure
from pyrodyn.pipelines.questions import Questions
from pyrodyn.pipelines.results import Results
from pyrodyn.prepare.signal import Step
from pyrodyn.report import findings
from pyrodyn.results.applied import applied
from pyrodyn.results.fit import Fit
from pyrodyn.selection.baseline import variant
from pyrodyn.selection.sweep import sweep

Analyses = dict[str, Any]  # xarray objects, by name
OF_PEOPLE = ("align", "individual", "n_embedding")  # options of every pipeline that fits
_CHOOSE = "choose_states"  # among a pipeline's options, it asks `run` to choose their number
_CANDIDATES = (2, 3, 4, 5, 6, 8, 10, 12)
_FOLDS = 3
_NETWORK_PERMUTATIONS = 1000
_FAST = 300  # Hz, above which the lags are checked
_TOO_FAST = 500  # Hz, above which the default lags hold no cycle of any usual rhythm
_PER_CYCLE = 2.2  # the fewest samples in a cycle of the highest frequency of interest


def count_of(n_states: int | str, options: dict[str, Any]) -> int:
    """The number of states to make a pipeline's model with.

    For "auto" it is a placeholder, and `options` gets the entry that makes `run` choose.
    """
    if not isinstance(n_states, str):
        return n_states
    options[_CHOOSE] = one_of("number of states (or give a number):", n_states, ["auto"])
    return _CANDIDATES[0]


def _chosen(
    model: Model, data: Dataset, steps: list[Step], options: dict[str, Any]
) -> tuple[Model, Analyses]:
    """The model with the fewest states that predict as well as any number, and that sweep."""
    if not isinstance(options.get("init", ""), str):
        raise InputError(
            "init= has a number of states already. Give that number in place of 'auto'."
        )
    shared = {name: value for name, value in options.items() if name != "checkpoint"}
    found = sweep(model, data, n_states=_CANDIDATES, n_folds=_FOLDS, prepare=steps, **shared)
    count = found.simplest["n_states"]
    if count == 1:
        warn_about_fit(
            "No number of states predicts held-out data better than one, so one was fitted."
        )
    elif count == _CANDIDATES[-1]:
        warn_about_fit(f"{count} states were the most tried, and predict best. More may do better.")
    columns = [
        "per_sample",
        "difference",
        "difference_se",
        "tied",
        "log_bayes_factor",
        "log_bayes_factor_se",
    ]
    table = xr.Dataset(pd.DataFrame(found.table[columns]).reset_index().set_index("n_states"))
    table.attrs = {"scale": found.scale, "chosen": count}
    return variant(model, {"n_states": count}), {"sweep": table}


def scaling(options: dict[str, Any], has_offsets: bool = True) -> Step:
    """The step that standardises: by subject if the question is paired, and else each recording.

    Standardising each condition by itself would erase the differences that a paired test asks about.
    """
    if options.get("paired"):
        return prepare.Standardize(by="subject", centre_each=has_offsets)
    return prepare.Standardize()


def _with_people(model: Model, options: dict[str, Any]) -> Model:
    """The model, with `observations.Individual` if the options ask for it. They lose those entries."""
    by, n_embedding = options.pop("individual", None), options.pop("n_embedding", 0)
    if not by and not n_embedding:
        return model
    if model.latents.mixes:
        raise InputError(
            "Modes cannot have a map for each person. Use align=, or a model of states."
        )
    label = by if isinstance(by, str) else "subject"
    observation = Individual(label, model.observation.learn_mean, n_embedding)
    return rebuilt(model, {"observation": observation})


def _fit_fairly(
    model: Model, data: Dataset, steps: list[Step], questions: Questions, options: dict[str, Any]
) -> Fit:
    """Fit the model, so that what it learns of a subject favours none of their conditions.

    A likelihood weighs recordings by their lengths. So a model with a subject's own effects trains
    on equally long parts of them, and then decodes them whole.
    """
    if not questions.paired or "subject" not in declared_personal(model).values():
        return fit(model, data, prepare=steps, **options)
    equal = data.with_equal_lengths("subject")
    result = fit(model, equal, prepare=steps, **options)
    if all(part is whole for part, whole in zip(equal, data)):
        return result
    with warnings.catch_warnings(action="ignore"), silenced(not options.get("progress", True)):
        return applied(
            result, data, options.get("client"), "equally long parts of each subject's recordings"
        )


def answers(
    result: Fit, data: Dataset, questions: Questions, found: Analyses, measure: Measure
) -> Analyses:
    """The tests that were asked for, of a fit and the analyses `found` so far."""
    tests: Analyses = {}
    for kind, label, question in questions.one_by_one():
        timing = measures.timing(result, data.labels[label])
        if "burst_count" in found["summary"] and "switching_rate" in timing:
            timing = timing.rename(switching_rate="burst_count")
        tests |= question.of_summary(timing)
        courses = measures.equally_long(result.time_courses(), data.labels[label])
        for name, values in measure(result, data, courses, found).items():
            with warnings.catch_warnings(action="ignore"):  # the first test has given them
                test = question.of_statistics(values, _NETWORK_PERMUTATIONS)
            tests[f"{kind}_{name}_test"] = test[f"{kind}_test"]
    return tests | (questions.of_events(data, result.time_courses()) if questions.evoked else {})


def run(
    title: str | None,
    model: Model,
    data: Dataset,
    steps: list[Step],
    analyse: Callable[[Fit], Analyses],
    settings: dict[str, object],
    options: dict[str, Any],
    *,
    save_to: Path | None = None,
    summarise: bool = True,
    measure: Measure = measures.spectral,
) -> Results:
    """Check the requested tests, fit the model, summarise the fit, and run the tests.

    `options` holds any fields of `Questions`, and any of `OF_PEOPLE`; its other entries go to `fit`.
    `analyse` returns the caller's own analyses of the fit, and `measure` the power and connectivity
    to test. `title` and `settings` are for the report.

    If `save_to` is given, the fit is saved there as soon as it exists, so that no later error can
    lose it. A torchrun rank that writes nothing passes ``summarise=False``: it then takes part in
    every fit, including those of the tests, and skips the analyses.
    """
    options = dict(options)
    if "prepare" in options:
        raise InputError("A pipeline chooses its own preparation. Use pyrodyn.fit for another.")
    if options.keys() & {"n_states", "n_modes"}:
        raise InputError("The DyNeMo pipelines take n_modes, and the others n_states.")
    questions, notes = Questions.take_from(options), list[str]()
    if align := options.pop("align", None):
        steps = [*steps, prepare.AlignCovariances("subject" if align is True else align)]
    model = _with_people(model, options)
    questions.rehearse(data)
    if questions.n_surrogates and not isinstance(options.get("init", ""), str):
        raise InputError("Every surrogate must be fitted afresh. Leave out init= or n_surrogates=.")
    chosen: Analyses = {}
    if options.pop(_CHOOSE, None):
        with recorded_warnings(notes):
            model, chosen = _chosen(model, data, steps, options)
        if model.n_states == 1:  # these tests are about several states
            questions = replace(questions, n_surrogates=0, agreement=0)
    result = _fit_fairly(model, data, steps, questions, options)
    if save_to is not None:
        result.save(save_to)
    with recorded_warnings(notes), silenced(not options.get("progress", True)):
        # These fits come before the analyses, so that no torchrun rank waits for the first.
        refitted = chosen | questions.of_model(model, data, steps, options)
        if not summarise:
            return Results(title, result, refitted, settings, notes)
        found = findings.of_states(result) | analyse(result) | findings.of_residuals(result, data)
        found |= answers(result, data, questions, found, measure)
    return Results(title, result, found | refitted, settings, notes)


def embedding(
    data: Dataset,
    n_lags: int | None,
    resample: float | None,
    usual: tuple[int, float],
    highest: float,
) -> tuple[list[Step], int]:
    """The resampling step, if one is needed, and the number of lags for time-delay embedding.

    `usual` holds the paper's number of lags and sampling rate, and `highest` is the highest
    frequency of interest. If neither `n_lags` nor `resample` is given, data that are sampled much
    faster than the paper's are resampled.
    """
    usual_lags, usual_rate = usual
    rate = resample or data.sampling_frequency or usual_rate
    if n_lags is None and resample is None and rate > _TOO_FAST:
        resample = rate = min(rate, max(usual_rate, _PER_CYCLE * highest))
    n_lags = usual_lags if n_lags is None else n_lags
    span, usual_span = n_lags / rate, usual_lags / usual_rate
    if rate > _FAST and span <= usual_span / 2:
        warn_about_data(
            f"{n_lags} lags at {rate:g} Hz span {1000 * span:.0f} ms, so slower rhythms than "
            f"{1 / span:.0f} Hz are seen in fractions of a cycle. Give resample={usual_rate:g}, or "
            "more lags."
        )
    return resampling(data, resample), n_lags


def resampling(data: Dataset, rate: float | None) -> list[Step]:
    """The step that brings the data to this rate, if they need one."""
    return [] if rate in (None, data.sampling_frequency) else [prepare.Resample(rate or 0)]
