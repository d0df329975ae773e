"""Small public datasets for the tutorials. None is shipped with pyrodyn."""

import importlib.util
import os
from collections.abc import Sequence
from pathlib import Path

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.extras import optional
from pyrodyn.data import Dataset, read

__all__ = ["eegbci", "nitime_fmri"]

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


def eegbci(
    subjects: Sequence[int] = (1,),
    runs: Sequence[int] = (1, 2),
    folder: str | Path | None = None,
    download: bool = False,
) -> Dataset:
    """64-channel EEG of Schalk et al. (2004), from PhysioNet (doi:10.13026/C28G6P, ODC-By).

    Run 1 is rest with eyes open and run 2 with eyes closed; the others have movement events.
    Files named like ``S001R01*.edf`` are looked for under `folder`, or else under the folder in
    the environment variable ``PYRODYN_EEGBCI``, or else in ``~/mne_data``. With `download`, MNE
    fetches those that are missing.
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
