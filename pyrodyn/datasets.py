"""Small public datasets for the tutorials. None is shipped with pyrodyn."""

import importlib.util
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.extras import optional
from pyrodyn.data import Dataset, Recording, read
from pyrodyn.simulate import eyes, windowed

__all__ = ["eegbci", "eyes_or_simulation", "fmri_or_simulation", "nitime_fmri"]

_TASKS = {1: "eyes open", 2: "eyes closed"}


def nitime_fmri() -> Dataset:
    """The resting fMRI table that the nitime package carries: 250 volumes of 28 regions, TR 1.89 s.

    Its three nuisance signals (white matter, ventricles, whole brain) are left out.
    """
    package = importlib.util.find_spec("nitime")
    if package is None or package.origin is None:
        raise InputError("This table comes with nitime. Install it with `pip install nitime`.")
    table = Path(package.origin).parent / "data" / "fmri_timeseries.csv"
    return read(table, 1 / 1.89, exclude=["WM", "Vent", "Brain"])


def fmri_or_simulation() -> Dataset:
    """`nitime_fmri`, or a simulation of its size if nitime is absent. It prints which."""
    try:
        data = nitime_fmri()
    except InputError as error:
        print(f"SIMULATED data, not fMRI. {error}")
        return windowed(250, 2, 28, signal=0.4).data
    print("REAL resting fMRI, from the nitime package.")
    return data


def eegbci(
    subjects: Sequence[int] = (1,),
    runs: Sequence[int] = (1, 2),
    folder: str | Path | None = None,
    download: bool = False,
) -> Dataset:
    """64-channel EEG of Schalk et al. (2004), from PhysioNet (doi:10.13026/C28G6P, ODC-By).

    Parameters
    ----------
    subjects : list of int
        From 1 to 109.
    runs : list of int
        Run 1 is rest with eyes open and run 2 with eyes closed. Runs 3 to 14 have movement events.
    folder : path, optional
        Where to look for files named like ``S001R01*.edf``. The default is the folder in the
        environment variable ``PYRODYN_EEGBCI``, or else ``~/mne_data``.
    download : bool
        Let MNE fetch the files that are missing.

    Returns
    -------
    Dataset
        A recording for each subject and run, in volts at 160 Hz, labelled by ``subject``, ``run``
        and ``task``.
    """
    root = Path(folder or os.environ.get("PYRODYN_EEGBCI") or "~/mne_data").expanduser()
    wanted, files = [(subject, run) for subject in subjects for run in runs], []
    for subject, run in wanted:
        found = sorted(root.rglob(name := f"S{subject:03}R{run:02}*.edf"))
        if not found and not download:
            raise InputError(
                f"There is no {name} under {root}. Give its folder=, or pass download=True."
            )
        if not found:
            source = optional("mne.datasets.eegbci", "Downloading EEG")
            root.mkdir(parents=True, exist_ok=True)
            try:
                found = source.load_data(
                    subject, [run], path=root, update_path=False, verbose="error"
                )
            except OSError as error:
                raise InputError(
                    f"Could not download {name}. Check the network, or give folder=."
                ) from error
        files.append(found[0])
    labels = {
        "subject": [f"{subject:03}" for subject, _ in wanted],
        "run": [run for _, run in wanted],
        "task": [_TASKS.get(run, "movement") for _, run in wanted],
    }
    return read(files, labels=labels)


def eyes_or_simulation(subjects: Sequence[int] = (1,)) -> Dataset:
    """Twelve channels of `eegbci` at rest, or a simulation if the files are absent. It prints which.

    Parameters
    ----------
    subjects : list of int
        From 1 to 109. ``eegbci(subjects, download=True)`` fetches their files.

    Returns
    -------
    Dataset
        For each subject, a minute with the eyes open and then one with them closed, in volts at
        160 Hz. The labels are ``subject`` and ``task``. Simulated recordings say so in their names.
    """
    subjects = list(subjects)
    cases = [(subject, run) for subject in subjects for run in _TASKS]
    try:
        arrays, origin = [_course_channels(recording) for recording in eegbci(subjects)], "Subject"
        print("REAL EEG of Schalk et al. (2004), from PhysioNet.")
    except InputError as error:
        print(
            f"SIMULATED data, not EEG. {error}\n"
            f"To fetch the real files: pyrodyn.datasets.eegbci({subjects}, download=True)"
        )
        arrays = [
            eyes.resting_eeg(_TASKS[run] == "eyes closed", np.random.default_rng([subject, run]))
            for subject, run in cases
        ]
        origin = "Simulated subject"
    return Dataset(
        [
            Recording(
                values,
                channels=eyes.CHANNELS,
                sampling_frequency=eyes.RATE,
                name=f"{origin} {subject}, {_TASKS[run]}",
                labels={"subject": f"{subject:03}", "task": _TASKS[run]},
            )
            for values, (subject, run) in zip(arrays, cases)
        ]
    )


def _course_channels(recording: Recording) -> np.ndarray:
    """The first minute of the twelve channels that the tutorials use."""
    names = [name.rstrip(".") for name in recording.channels]  # the files pad them with dots
    minute = recording.values[: eyes.N_SAMPLES]  # some files end in a second of zeros
    return minute[:, [names.index(name) for name in eyes.CHANNELS]]
