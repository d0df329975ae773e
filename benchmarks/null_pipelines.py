"""The pipelines' false positives and power, from raw arrays to the p value.

Every study has people who differ, two sites with different rates, recordings whose mixing drifts,
some that lost a dimension to cleaning, and conditions or groups that differ in their lengths and
their numbers of runs. Arguments choose among the names in `RUNS`; "power" adds true effects; the
first number is the count of studies, and the second the first seed.
"""

import sys

import numpy as np
import pandas as pd
from common import in_parallel, show
from scipy import signal
from studies import personal_mixing

import pyrodyn
from pyrodyn import pipelines

N_CHANNELS, N_STATES = 6, 3
MORE_OCCUPANCY, MORE_AMPLITUDE = 1.6, 1.3  # of the first state: its lifetime, and its amplitude


def visits(rng, n_samples, lifetimes):
    """A stationary path with geometric visits of these mean lengths."""
    count = int(3 * n_samples / min(lifetimes)) + 50
    states = (rng.integers(N_STATES) + rng.integers(1, N_STATES, count).cumsum()) % N_STATES
    return np.repeat(states, rng.geometric(1 / lifetimes[states]))[-n_samples:]


def eeg(rng, patterns, seconds, lifetimes, gains):
    """Three rhythms that take turns over red noise, at 200 Hz."""
    path, time = visits(rng, 200 * seconds, 200 * lifetimes), np.arange(200 * seconds) / 200
    phase = 2 * np.pi * np.array([10, 6, 20])[path] * time + rng.normal(0, 0.1, len(time)).cumsum()
    noise = signal.lfilter([0.5], [1, -0.85], rng.normal(size=(len(time), N_CHANNELS)), axis=0)
    return noise + (1.3 * gains[path] * np.sin(phase))[:, None] * patterns[path]


def fmri(rng, patterns, seconds, lifetimes, gains):
    """Three patterns of activity that take turns over red noise, at one volume a second."""
    path = visits(rng, 8 * seconds, 25 * lifetimes)
    activity = gains[path, None] * patterns[path] + rng.normal(size=(len(path), N_CHANNELS))
    return 100 + signal.lfilter([1], [1, -0.4], activity, axis=0)


def study(seed, kind, design, effect=None):
    """Condition or group "a" has two runs of 24 s, and "b" has one of 8 s. fMRI's last 8 times as long."""
    rng, rate = np.random.default_rng(seed), {eeg: 200, fmri: 1}[kind]
    patterns, recordings = rng.normal(size=(N_STATES, N_CHANNELS)), []
    for person in range(12 if design == "paired" else 24):
        head = personal_mixing(rng, N_CHANNELS, 0.4)
        usual = 0.4 * np.exp(0.15 * rng.normal(size=N_STATES))
        site = int(person % 6 < (2, 4)[person < 12])  # the groups are unevenly split between sites
        for label in "aab" if design == "paired" else ("aa", "b")[person >= 12]:
            lifetimes, gains = usual * (1, 1, 1.3 if site else 1), np.ones(N_STATES)
            lifetimes[0] *= MORE_OCCUPANCY if (effect, label) == ("occupancy", "b") else 1
            gains[0] *= MORE_AMPLITUDE if (effect, label) == ("amplitude", "b") else 1
            x = kind(rng, patterns, 24 if label == "a" else 8, lifetimes, gains)
            x = x @ head @ personal_mixing(rng, N_CHANNELS, 0.15)
            x = x if site else signal.resample_poly(x, 1, 2, axis=0, padtype="edge")
            if rng.random() < 0.3:
                lost = np.linalg.qr(rng.normal(size=(N_CHANNELS, 1)))[0]
                x = x - x @ lost @ lost.T
            labels = {"subject": person, "label": label, "site": site}
            recordings.append(
                pyrodyn.Recording(x, sampling_frequency=rate / (2 - site), labels=labels)
            )
    return pyrodyn.Dataset(recordings)


def one_channel(data, *arguments, **options):
    return pipelines.bursts(data, *arguments, channels="0", n_lags=7, **options)["0"]


def static(data, _, progress, tolerance, **options):
    return pipelines.static_networks(data, bands={"alpha": (7, 13), "beta": (13, 30)}, **options)


EMBEDDED = {"n_lags": 5, "n_components": 10}
RUNS = {
    "tde-paired-aligned": (pipelines.tde_hmm, eeg, "paired", EMBEDDED | {"align": "subject"}),
    "tde-paired-individual": (pipelines.tde_hmm, eeg, "paired", EMBEDDED | {"individual": True}),
    "tde-group": (pipelines.tde_hmm, eeg, "group", EMBEDDED | {"align": "subject"}),
    "ae-paired": (pipelines.ae_hmm, eeg, "paired", {}),
    "bursts-paired": (one_channel, eeg, "paired", {}),
    "fmri-paired": (pipelines.fmri, fmri, "paired", {"align": "subject"}),
    "fmri-group": (pipelines.fmri, fmri, "group", {"individual": True}),
    "static-group": (static, eeg, "group", {}),
}


def smallest_p(name, seed, effect=None):
    """The smallest corrected p of each of a run's tables."""
    pipeline, kind, design, options = RUNS[name]
    options = options | {design: "label", "progress": False, "tolerance": 1e-4}
    options |= {"blocks": "site"} if design == "group" else {}
    found = pipeline(study(seed, kind, design, effect), N_STATES, **options).analyses
    tables = {"timing": "", "power": "_power", "connectivity": "_connectivity"}
    tests = {table: found.get(f"{design}{infix}_test") for table, infix in tables.items()}
    return {table: float(test["p"].min()) for table, test in tests.items() if test is not None}


if __name__ == "__main__":
    count, first = [*(int(word) for word in sys.argv[1:] if word.isdigit()), None, None][:2]
    for name in [word for word in sys.argv[1:] if word in RUNS] or RUNS:
        for effect in ("occupancy", "amplitude") if "power" in sys.argv else (None,):
            jobs = [(name, (first or 0) + i, effect) for i in range(count or 200)]
            p = pd.DataFrame(in_parallel(smallest_p, jobs))
            show(f"{name}, {effect or 'null'}, {len(p)} studies", **(p <= 0.05).mean())
