"""Reading 200 files, against another checkout: ``reading.py OTHER_CHECKOUT``."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import DATA, HERE, show, timed

N_FILES = 200


def write_studies(root):
    rng = np.random.default_rng(0)
    edfs = sorted((DATA / "eegmat").glob("*.edf"))
    for i in range(N_FILES):
        for kind in ("npy", "tsv", "edf"):
            (root / kind / f"sub-{i}").mkdir(parents=True)
        stem = f"sub-{i}/sub-{i}_task-rest"
        np.save(root / "npy" / f"{stem}_timeseries.npy", rng.normal(size=(5000, 38)))
        np.savetxt(
            root / "tsv" / f"{stem}_timeseries.tsv", rng.normal(size=(200, 50)), "%.5f", "\t"
        )
        (root / "tsv" / f"{stem}_timeseries.json").write_text('{"RepetitionTime": 2}')
        (root / "edf" / f"{stem}_eeg.edf").symlink_to(edfs[1])
        for kind in ("tsv", "edf"):
            (root / kind / f"{stem}_events.tsv").write_text(
                "onset\tduration\ttrial_type\n4\t0\tgo\n"
            )


def seconds_in(checkout, folder):
    """In a fresh process, since memory that an earlier job has freed makes reading faster."""
    command = [sys.executable, __file__, "--time", folder]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    return float(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)


if __name__ == "__main__":
    if sys.argv[1] == "--time":
        import pyrodyn

        pyrodyn.read(Path(sys.argv[2]) / "sub-0")  # imports the reader
        print(timed(pyrodyn.read, sys.argv[2])[1])
    else:
        with tempfile.TemporaryDirectory() as root:
            write_studies(Path(root))
            for kind in ("npy", "tsv", "edf"):
                # The two take turns, so that a slow spell of the machine falls on both.
                checkouts, folder = (sys.argv[1], HERE.parent), Path(root) / kind
                rounds = [[seconds_in(each, folder) for each in checkouts] for _ in range(3)]
                other, own = np.median(rounds, axis=0)
                show(kind, other_seconds=other, seconds=own, ratio=own / other)
