"""Results on public recordings. docs/benchmarks.md credits them; PYRODYN_DATA names their folder."""

import numpy as np
import pandas as pd
from common import DATA, in_parallel, show
from scipy.stats import mannwhitneyu

import pyrodyn
from pyrodyn import analysis, pipelines, prepare

ZERO = pyrodyn.observations.Gaussian(learn_mean=False)


def embedded(n_components, pooled):
    return [
        prepare.Bandpass(1, 45),
        prepare.Standardize(pooled),
        prepare.TimeDelayEmbed(11),
        prepare.PCA(n_components),
    ]


def eyes(kind):
    data = pyrodyn.read(DATA / "eegmmidb" / "*60s.edf")
    fit = pyrodyn.fit(
        getattr(pyrodyn, kind)(2, ZERO), data, prepare=embedded(40, True), progress=False
    )
    shares = [
        course.dropna("time").values for course in fit.time_courses(weighted=kind == "DyNeMo")
    ]
    closed = (shares[1].mean(0) - shares[0].mean(0)).argmax()
    pairs = mannwhitneyu(shares[1][:, closed], shares[0][:, closed]).statistic
    occupancy = [np.mean(share.argmax(1) == closed) for share in shares]
    method = analysis.regression_spectra if kind == "DyNeMo" else analysis.multitaper
    psd = method(data, fit.time_courses(), frequency_range=(4, 30), coherence=False)["psd"][
        1, closed
    ]
    strongest = psd.sel(frequency=slice(8, 12)).sum("frequency").idxmax("channel").item()
    peak = float(psd.sel(channel=strongest).idxmax("frequency"))
    show(
        f"Eyes, {kind}",
        open_in_own=1 - occupancy[0],
        closed_in_own=occupancy[1],
        area_under_roc=pairs / len(shares[0]) / len(shares[1]),
        alpha_channel=strongest,
        peak_hz=peak,
    )


def bursts(_):
    stored = np.load(DATA / "shin2017_beta_200Hz.npz")
    data = pyrodyn.read([person[..., None] for person in stored["data_nAm"]], 200)
    results = pipelines.bursts(data, progress=False)["0"]
    power = analysis.power_maps(results["spectra"], (15, 29)).mean(["recording", "channel"])
    beta = int(power.argmax("state"))
    peak = float(results["spectra"]["psd"].mean(["recording", "channel"])[beta].idxmax("frequency"))
    share = [
        (p == beta).where(p >= 0).groupby("epoch").mean().values for p in results.fit.state_paths()
    ]
    more = [
        own[hit == 0].mean() > own[hit == 1].mean() for own, hit in zip(share, stored["detected"])
    ]
    show(
        "Bursts",
        beta_power=power.values.ravel(),
        peak_hz=peak,
        people_with_more_before_misses=sum(more),
    )


def motor(_):
    data = pyrodyn.read([DATA / "eegmmidb" / f"S001R0{run}.edf" for run in (3, 7)])
    fit = pyrodyn.fit(pyrodyn.HMM(6, ZERO), data, prepare=embedded(40, False), progress=False)
    trials = analysis.epoch(data, fit.time_courses(), ["T1", "T2"], (-1, 3.5), baseline=(-1, 0))
    test = analysis.evoked_test(trials.coarsen(time=40, boundary="trim").mean())
    best = test.isel(abs(test["t"]).argmax(...))
    show(
        "Motor",
        trials=len(trials),
        smallest_p=float(best["p"]),
        seconds=float(best["time"]),
        change=float(best["effect"]),
        significant_bins=int((test["p"] < 0.05).sum()),
    )


def arithmetic(_):
    stored = np.load(DATA / "eegmat_6subjects_100Hz.npz")
    labels = {"subject": [*range(6)] * 2, "task": ["rest"] * 6 + ["arithmetic"] * 6}
    data = pyrodyn.read(
        [*stored["rest"], *stored["arithmetic"]],
        100,
        channel_names=stored["ch_names"],
        labels=labels,
    )
    results = pipelines.tde_hmm(data, 4, band=(1, 45), n_lags=11, progress=False)
    test = analysis.paired_test(results["summary"]["fractional_occupancy"], "task")
    alpha = (
        analysis.power_maps(results["spectra"], (8, 12))
        .sel(channel=["O1", "O2", "Pz"])
        .mean(["recording", "channel"])
    )
    show(
        f"Arithmetic, occupancy, {test.attrs['contrast']}",
        effect=test["effect"].values,
        p=test["p"].values,
        alpha_state=int(alpha.argmax("state")),
    )


def fmri(name):
    if name == "nitime":
        data = pyrodyn.datasets.nitime_fmri()
    else:
        stored = np.load(DATA / "myconnectome_ses014.npz")
        networks = pd.DataFrame(stored["data"].T).groupby(stored["yeo7"]).mean().T
        data = pyrodyn.read(networks.filter(like="7Networks"), 1 / float(stored["tr"]))
    options = {
        "n_restarts": 3,
        "parameters": "posterior",
        "scale": "prepared",
        "prepare": [prepare.Standardize()],
        "progress": False,
    }
    found = pyrodyn.sweep(
        pyrodyn.WishartMixture(1), data, n_states=range(1, 9), window=[1, 5, 10, 25], **options
    )
    best = found.table.loc[tuple(found.best.values())]
    show(
        f"fMRI, {name}",
        channels=len(data.channels),
        best=found.best,
        simplest=found.simplest,
        window=found.window,
        log_bayes_factor=best["log_bayes_factor"],
        se=best["log_bayes_factor_se"],
    )


def call(function, argument):
    function(argument)


if __name__ == "__main__":
    jobs = [(eyes, kind) for kind in ("DyNeMo", "DyNeSte", "HMM")]
    jobs += [(bursts, None), (motor, None), (arithmetic, None)]
    list(in_parallel(call, [*jobs, (fmri, "MyConnectome"), (fmri, "nitime")]))
