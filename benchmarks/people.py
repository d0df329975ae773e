"""Pooling, alignment and `Individual` on new people, and what `Individual` costs.

Arguments choose among "simulation", "sleep", "eeg", "song", "cost" and "identity"; by default all are
run. A number among them is the seed.
"""

import sys

import numpy as np
import pandas as pd
from common import DATA, in_parallel, show, timed
from sklearn.metrics import cohen_kappa_score
from studies import canonical, markov_path, personal_mixing

import pyrodyn
from pyrodyn import HMM, analysis, observations, pipelines, prepare

WAYS = ("pooled", "aligned", "individual")


def fitted(way, n_states, data, steps, learn_mean, seed):
    part = observations.Individual if way == "individual" else observations.Gaussian
    steps = [*steps, *[prepare.AlignCovariances()] * (way == "aligned")]
    model = HMM(n_states, part(learn_mean=learn_mean))
    return pyrodyn.fit(model, data, prepare=steps, seed=seed, progress=False)


def mixed_people(seed, spread, n_samples):
    """24 people to train on and 12 new ones, with 4 overlapping states in 10 channels."""
    rng = np.random.default_rng(seed)
    factors = 0.45 * rng.normal(size=(4, 10, 3))
    roots = np.linalg.cholesky(np.eye(10) + factors @ factors.transpose(0, 2, 1))
    paths, clean, mixed = [], [], []
    for _ in range(36):
        leaving = 0.03 * np.exp(0.4 * rng.normal(size=(4, 1)))  # so that occupancies differ
        paths.append(markov_path(n_samples, np.where(np.eye(4), 1 - leaving, leaving / 3), rng))
        clean.append(np.einsum("tab,tb->ta", roots[paths[-1]], rng.normal(size=(n_samples, 10))))
        mixed.append(clean[-1] @ personal_mixing(rng, 10, spread))
    occupancy = np.array([np.bincount(path, minlength=4) / n_samples for path in paths[24:]])
    dice, slope = {}, {}
    for way, data in (("unmixed", clean), *((way, mixed) for way in WAYS)):
        found = fitted(way, 4, data[:24], [], False, seed).state_paths(data[24:])
        found = analysis.relabel(found, analysis.match_states(paths[24:], found))
        dice[way] = analysis.dice(paths[24:], found)
        own = analysis.summarize(found)["fractional_occupancy"].values
        slope[way] = np.polyfit((occupancy - occupancy.mean(0)).ravel(), own.ravel(), 1)[0]
    show(f"Spread {spread}, {n_samples} samples, seed {seed}: Dice", **dice)
    show("  slope of found on true occupancy", **slope)


def simulation(seed):
    jobs = [(seed + i, 0.6, 3000) for i in range(4)] + [(seed, 1.0, 3000), (seed, 0.6, 300)]
    list(in_parallel(mixed_people, jobs))


def on_new_people(way, n_states, data, steps, learn_mean, n_folds, seed):
    """Scores and reliability over folds of people, and each fold's fit, training data and test data."""
    total = count = 0
    folds, iccs = [], []
    for train, test in data.folds(n_folds, seed):
        fit = fitted(way, n_states, train, steps, learn_mean, seed)
        score = fit.score(test)
        total, count = total + score.total, count + score.n_samples
        occupancy = analysis.summarize(fit.state_paths(data))["fractional_occupancy"]
        iccs.append(analysis.reliability(occupancy)["icc"].mean().item())
        folds.append((fit, train, test))
    figures = {
        "icc": np.mean(iccs),
        "identity": np.mean([f.diagnostics["identity"] for f, *_ in folds]),
    }
    # Alignment changes the samples that are scored, so its density is on another scale.
    return figures | ({} if way == "aligned" else {"nats_a_sample": total / count}), folds


def sleep_nights(way, seed):
    """Each night from half an hour before its first sleep to half an hour after its last."""
    recordings, stages = [], {}
    for file in sorted((DATA / "sleep").glob("*.npz")):
        stored = np.load(file)
        asleep = np.flatnonzero(stored["stage"] > 0)
        night = slice(max(0, asleep[0] - 60), asleep[-1] + 60)
        labels = {"subject": file.stem[3:5], "session": file.stem[5]}
        values = stored["log_power"][night]
        recordings.append(
            pyrodyn.Recording(values.reshape(len(values), -1), name=file.stem, labels=labels)
        )
        stages[file.stem] = stored["stage"][night]
    data = pyrodyn.Dataset(recordings)
    figures, folds = on_new_people(way, 5, data, [prepare.Standardize()], True, 5, seed)
    truth, found = [], []
    for (
        fit,
        train,
        test,
    ) in folds:  # each state is named by its commonest stage in the training data
        paths, known = (
            np.concatenate(fit.state_paths()),
            np.concatenate([stages[n] for n in train.names]),
        )
        names = pd.crosstab(paths, known).idxmax(axis=1).reindex(range(5), fill_value=0).to_numpy()
        found += [names[path.values] for path in fit.state_paths(test)]
        truth += [stages[name] for name in test.names]
    show(f"Sleep, {way}", kappa=cohen_kappa_score(*map(np.concatenate, (truth, found))), **figures)


def sleep(seed):
    list(in_parallel(sleep_nights, [(way, seed) for way in WAYS]))


def raw_eeg():
    return pyrodyn.read(DATA / "eegmat", pattern="Subject{subject}_{session}")


def arithmetic(way, seed):
    steps = [prepare.Resample(100), prepare.Bandpass(1, 45), prepare.Standardize()]
    steps += [prepare.TimeDelayEmbed(7), prepare.PCA(24), prepare.Standardize()]
    show(f"EEG, {way}", **on_new_people(way, 6, raw_eeg(), steps, False, 4, seed)[0])


def eeg(seed):
    list(in_parallel(arithmetic, [(way, seed) for way in WAYS[::-1]]))


def two_runs(way, seed):
    with np.load(DATA / "song" / "rest.npz") as stored:
        arrays = [x.astype(np.float32) for run in ("rest1", "rest2") for x in stored[run]]
    data = pyrodyn.read(
        arrays, labels={"subject": [*range(18)] * 2, "session": np.repeat([1, 2], 18)}
    )
    show(f"Song, {way}", **on_new_people(way, 4, data, [prepare.Standardize()], True, 3, seed)[0])


def song(seed):
    list(in_parallel(two_runs, [(way, seed) for way in WAYS[::-1]]))


def cost(seed):
    """At 80 components: the canonical HMM seen through each person's mixing, and the real EEG."""
    rng = np.random.default_rng(seed)
    simulated = canonical(seed, 8, n_people=12)[0]
    simulated = [(x @ personal_mixing(rng, 80, 0.3)).astype(np.float32) for x in simulated]
    steps = [prepare.Resample(250), prepare.Bandpass(1, 45), prepare.Standardize()]
    steps += [prepare.TimeDelayEmbed(15), prepare.PCA(80), prepare.Standardize()]
    data = raw_eeg()
    real = [x.dropna("time").values.astype(np.float32) for x in prepare.apply(steps, data)]
    real = pyrodyn.read(real, labels={"subject": data.labels["subject"].tolist()})
    fitted("pooled", 2, simulated[:2], [], False, seed)  # loads the compiled kernels
    for name, study in (("canonical", simulated), ("EEG", real)):
        fits = {way: timed(fitted, way, 8, study, [], False, seed) for way in WAYS}
        seconds = {way: each[1] for way, each in fits.items()}
        passes = [len(each[0].history) for each in fits.values()]
        show(
            f"Seconds, {name}",
            **seconds,
            ratio=seconds["individual"] / seconds["pooled"],
            passes=passes,
        )


def identity_of(n_lags, way, seed):
    options = {"band": (1, 45), "resample": 100, "n_lags": n_lags, "seed": seed, "progress": False}
    return pipelines.tde_hmm(raw_eeg(), 6, **{way: "subject"}, **options).fit.diagnostics[
        "identity"
    ]


def identity(seed):
    for way in ("align", "individual"):
        for n_lags in (7, 15):
            found = in_parallel(identity_of, [(n_lags, way, seed + i) for i in range(5)])
            show(f"Identity with {way}, {n_lags} lags", shares=list(found))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (simulation, sleep, eeg, song, cost, identity)}
    first_seed = next((int(word) for word in sys.argv[1:] if word.isdigit()), 0)
    for name in [word for word in sys.argv[1:] if word in parts] or parts:
        parts[name](first_seed)
