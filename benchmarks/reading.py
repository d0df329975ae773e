"""Reading 200 files, against another checkout: ``reading.py OTHER_CHECKOUT``."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import DATA, HERE, best_time, show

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


def seconds_in(checkout, root):
    command = [sys.executable, __file__, "--time", root]
    done = subprocess.run(
        command, env=os.environ | {"PYTHONPATH": str(checkout)}, capture_output=True, check=True
    )
    return np.array(done.stdout.split(), float)


if __name__ == "__main__":
    if sys.argv[1] == "--time":
        import pyrodyn

        for kind in ("npy", "tsv", "edf"):
            print(best_time(lambda kind=kind: pyrodyn.read(Path(sys.argv[2]) / kind), 2))
    else:
        with tempfile.TemporaryDirectory() as folder:
            write_studies(Path(folder))
            # The two take turns, so that a slow spell of the machine falls on both.
            rounds = [[seconds_in(c, folder) for c in (sys.argv[1], HERE.parent)] for _ in range(3)]
        other, own = np.min(rounds, axis=0)
        for kind, before, now in zip(("npy", "tsv", "edf"), other, own):
            show(kind, other_seconds=before, seconds=now, ratio=now / before)
