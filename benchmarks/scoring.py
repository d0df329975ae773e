"""DyNeMo's held-out score against another checkout's: ``scoring.py OTHER_CHECKOUT``.

The other checkout fits and saves. Each side then scores that file, in a fresh process.
"""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial

from common import HERE, peak_gb, show, timed

import pyrodyn
from pyrodyn import simulate

SAMPLES = 12_800
CASES = {
    "Long-range, 11 channels": partial(simulate.semi_markov, 2 * SAMPLES),
    "Soft mixing, 40 channels": partial(simulate.soft_mixing, 2 * SAMPLES, 6, 40),
}


def train(case, file):
    truth = CASES[case]()
    model = pyrodyn.DyNeMo(len(truth.covariances))
    pyrodyn.fit(model, truth.data[0].values[:SAMPLES], n_epochs=60, progress=False).save(file)


def score(case, file):
    fit, x = pyrodyn.load(file), CASES[case]().data[0].values[SAMPLES:]
    fit.score(x[:300])  # loads the compiled kernels
    found, seconds = timed(fit.score, x)
    return {
        "samples_a_second": SAMPLES / seconds,
        "total": f"{found.total:.0f}",
        "error": found.monte_carlo_error,
        "quadrupling_change": found.quadrupling_change,
        "peak_gb": peak_gb(),
    }


def run_in(checkout, *arguments):
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    command = [sys.executable, __file__, *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, check=True)
    return json.loads(done.stdout)


if __name__ == "__main__":
    if len(sys.argv) > 2:
        print(json.dumps({"train": train, "score": score}[sys.argv[1]](*sys.argv[2:])))
    else:
        for case in CASES:
            with tempfile.TemporaryDirectory() as folder:
                run_in(sys.argv[1], "train", case, file := f"{folder}/fit.nc")
                other, own = (run_in(c, "score", case, file) for c in (sys.argv[1], HERE.parent))
            show(f"{case}, other", **other)
            show("  this", **own, ratio=own["samples_a_second"] / other["samples_a_second"])
