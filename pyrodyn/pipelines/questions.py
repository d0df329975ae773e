"""The statistical tests that can be requested along with a fit, and appear in its report."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Self

import numpy as np
import xarray as xr

from pyrodyn import analysis
from pyrodyn._utils.errors import InputError, warn_about_data
from pyrodyn._utils.validation import require_int
from pyrodyn.analysis import inputs
from pyrodyn.core import Model
from pyrodyn.data import Dataset
from pyrodyn.prepare.signal import Step
from pyrodyn.selection.null_test import null_test
from pyrodyn.selection.reproducibility import reproducibility

_OF_STATES = (
    "fractional_occupancy",
    "mean_lifetime",
    "mean_interval",
    "switching_rate",
    "burst_count",
)
_OF_MODES = ("mean_weight", "weight_spread")


def _between_kinds(each: list[xr.DataArray], kinds: list[str], n_permutations: int) -> xr.Dataset:
    """Compare the responses to some kinds of event: within people, or among one person's trials."""
    dim = str(each[0].dims[0])
    kind = np.repeat(kinds, [len(own) for own in each])
    who = [own["subject" if "subject" in own.coords else "recording"].values for own in each]
    values = xr.concat([own.reset_coords(drop=True).drop_vars(dim) for own in each], dim)
    if dim == "trial":
        return analysis.group_test(values, kind, n_permutations=n_permutations)
    return analysis.paired_test(values, kind, np.concatenate(who), n_permutations=n_permutations)


@dataclass(frozen=True)
class Questions:
    """The tests to run on a fit. Every pipeline takes these fields as options.

    Parameters
    ----------
    group, paired : str
        The label to test the states' statistics against: `group` for one that differs between
        subjects, and `paired` for one that differs within them. The states' power and connectivity
        are tested too, and each of the three tables is corrected as a whole.
    covariates : list of str
        Labels to adjust those tests for.
    evoked : str or list of str
        Events to test the time courses' response to. Several kinds are also compared with each other.
    n_surrogates : int
        The number of surrogates for `pyrodyn.null_test`. Zero skips that test.
    agreement : int
        The number of runs that `pyrodyn.reproducibility` compares. Zero skips that comparison.
    evoked_window : (float, float)
        The trial's start and end, in seconds from the `evoked` events.
    blocks : str
        A label such as the site or the family, for the `group` test. See `analysis.linear_test`.
    """

    group: str | None = None
    paired: str | None = None
    covariates: Sequence[str] | str | None = None
    evoked: Sequence[str] | str | None = None
    evoked_window: tuple[float, float] = (-0.5, 1.0)
    n_surrogates: int = 0
    agreement: int = 0
    blocks: str | None = None

    @classmethod
    def take_from(cls, options: dict[str, object]) -> Self:
        """Remove the questions from a pipeline's options, which leaves those for `fit`.

        Parameters
        ----------
        options : dict
            The pipeline's options. The dictionary is changed in place.

        Returns
        -------
        Questions
            The questions that were found among the options.
        """
        asked = {f.name: options.pop(f.name) for f in fields(cls) if f.name in options}
        return cls(**asked)  # type: ignore[arg-type]

    def rehearse(self, data: Dataset) -> None:
        """Run the tests on placeholder values, so that unsuitable labels or events raise early.

        Parameters
        ----------
        data : Dataset
            The training data.
        """
        require_int("n_surrogates", self.n_surrogates, 0)
        if self.agreement:
            require_int("agreement", self.agreement, 2)
        if self.covariates and not (self.group or self.paired):
            raise InputError("covariates= adjust a test. Add group= or paired=.")
        if self.blocks and not (self.group or self.paired):
            raise InputError("blocks= belongs to a test. Add group=.")
        rows = [(inputs.labels_of(r), {"noise": np.sin([i])}) for i, r in enumerate(data)]
        with warnings.catch_warnings(action="ignore"):
            self.of_statistics(inputs.by_recording(rows, {"noise": ("state",)})["noise"], 1)
            if self.evoked:
                self.of_events(data, [np.zeros((r.n_samples, 1), np.int8) for r in data], 1)

    def of_statistics(
        self, values: xr.DataArray, n_permutations: int = 5000
    ) -> dict[str, xr.Dataset]:
        """The group and paired tests of values that have a ``recording`` dimension.

        Parameters
        ----------
        values : DataArray (recording, ...)
            With the labels as coordinates.
        n_permutations : int
            The size of the null distribution.

        Returns
        -------
        dict
            ``group_test`` and ``paired_test``, each only if it was requested.
        """
        tests: dict[str, tuple[Callable[..., xr.Dataset], str | None]] = {
            "group": (partial(analysis.group_test, blocks=self.blocks), self.group),
            "paired": (analysis.paired_test, self.paired),
        }
        return {
            f"{kind}_test": test(
                values, label, covariates=self.covariates, n_permutations=n_permutations
            ).assign_attrs(label=label)
            for kind, (test, label) in tests.items()
            if label
        }

    def of_summary(self, summary: xr.Dataset) -> dict[str, xr.Dataset]:
        """The group and paired tests, corrected for all states and statistics together.

        Parameters
        ----------
        summary : xarray.Dataset
            From `analysis.summarize`.

        Returns
        -------
        dict
            As for `of_statistics`.
        """
        names = [name for name in _OF_MODES if name in summary]
        names = names or [name for name in _OF_STATES if name in summary]
        return self.of_statistics(summary[names].to_dataarray("statistic"))

    def one_by_one(self) -> list[tuple[str, str, Self]]:
        """Provisional: for the group and the paired test, its kind, its label and it alone."""
        alone = {"group": replace(self, paired=None), "paired": replace(self, group=None)}
        return [
            (kind, getattr(self, kind), own) for kind, own in alone.items() if getattr(self, kind)
        ]

    def of_events(
        self, data: Dataset, courses: object, n_permutations: int = 2000
    ) -> dict[str, xr.Dataset | xr.DataArray]:
        """The evoked response, less its mean before the event, and its test.

        Parameters
        ----------
        data : Dataset
            With the events.
        courses : list of DataArray (time, state)
            From `Fit.time_courses`.
        n_permutations : int
            The size of the null distribution.

        Returns
        -------
        dict
            ``evoked`` and ``evoked_test``, if they were asked for; and for several kinds of event,
            ``evoked_contrast_test``.
        """
        if not self.evoked:
            return {}
        # With one subject the observations are the trials. With several, they are the subjects.
        people = {recording.labels.get("subject", recording.name) for recording in data}
        around = analysis.evoked if len(people) > 1 else analysis.epoch
        responses = around(data, courses, self.evoked, self.evoked_window, baseline=(None, 0))
        test = analysis.evoked_test(responses, n_permutations=n_permutations)
        found: dict[str, xr.Dataset | xr.DataArray] = {"evoked": responses, "evoked_test": test}
        kinds = [] if isinstance(self.evoked, str) else list(dict.fromkeys(map(str, self.evoked)))
        if len(kinds) < 2:
            return found
        try:
            with warnings.catch_warnings(action="ignore"):  # of the same trials as above
                each = [around(data, courses, k, self.evoked_window, (None, 0)) for k in kinds]
            found["evoked_contrast_test"] = _between_kinds(each, kinds, n_permutations)
        except InputError as error:
            warn_about_data(f"The kinds of event were not compared. {error}")
        return found

    def of_model(
        self, model: Model, data: Dataset, steps: list[Step], options: dict[str, object]
    ) -> dict[str, xr.Dataset]:
        """The null test and the agreement between runs, which both need further fits.

        Parameters
        ----------
        model : Model
            The model of the main fit.
        data : Dataset
            The main fit's training data.
        steps : list
            The main fit's preparation steps.
        options : dict
            The options that the main fit gave to `pyrodyn.fit`.

        Returns
        -------
        dict
            ``null_test`` and ``agreement``, each only if it was requested.
        """
        shared = {name: value for name, value in options.items() if name != "checkpoint"}
        found = {}
        if self.n_surrogates:
            test = null_test(model, data, prepare=steps, n_surrogates=self.n_surrogates, **shared)  # type: ignore[arg-type]
            variables = {"gain": test.gain, "null": ("surrogate", test.null), "p": test.p}
            found["null_test"] = xr.Dataset(variables)
        if self.agreement:
            found["agreement"] = reproducibility(
                model,
                data,
                n_runs=self.agreement,
                n_splits=1,
                prepare=steps,
                **shared,  # type: ignore[arg-type]
            )
        return found
