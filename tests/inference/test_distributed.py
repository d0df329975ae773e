"""Streaming, Dask workers on loopback, and torchrun."""

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import pyrodyn
from pyrodyn import analysis, prepare, simulate
from pyrodyn._utils.executor import executor_for
from pyrodyn.data import limits
from pyrodyn.inference.vi import natural
from tests.support.helpers import KINDS, quick, small

DATA = simulate.markov(400, 3, 4, stay=0.98, n_recordings=8, sampling_frequency=100).data
STEPS = [prepare.Standardize(), prepare.TimeDelayEmbed(3), prepare.PCA(8)]


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with distributed.Client(n_workers=2, threads_per_worker=1, **options) as connected:
        yield connected


@pytest.mark.parametrize("kind", KINDS)
def test_streaming_from_disk_gives_the_fit_in_memory(kind, monkeypatch, tmp_path):
    for recording in DATA:
        np.save(tmp_path / f"{recording.name}.npy", recording.values)
    whole = quick(kind, DATA, prepare=STEPS)
    monkeypatch.setattr(limits, "RESIDENT_BYTES", 0)
    monkeypatch.setattr(limits, "SHARD_VALUES", 3000)
    streamed = quick(kind, pyrodyn.read(tmp_path, 100), prepare=STEPS)
    assert not isinstance(streamed.time_courses(), list)
    np.testing.assert_allclose(streamed.history["elbo"], whole.history["elbo"], rtol=1e-5)
    streamed._exported = streamed._export(n_draws=3)
    streamed.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(
        analysis.summarize(pyrodyn.load(tmp_path / "fit.nc").state_paths()),
        analysis.summarize(whole.state_paths()),
    )


def test_dask_is_not_imported_without_a_client():
    code = "import sys; sys.modules['distributed'] = None\n"
    code += "import pyrodyn as p; p.fit(p.HMM(1), p.simulate.markov(99).data)"
    subprocess.run([sys.executable, "-c", code], check=True)


class TestCluster:
    @pytest.mark.parametrize("kind", ["HMM", "WishartMixture", "DyNeSte"])
    def test_fits_equal_local_ones(self, client, kind):
        local, remote = (
            quick(small(kind, 3), DATA, prepare=STEPS, n_restarts=2, client=c)
            for c in (None, client)
        )
        np.testing.assert_allclose(remote.history["elbo"], local.history["elbo"], rtol=1e-5)
        assert (
            analysis.dice(local.state_paths(), remote.state_paths(DATA[:], client=client)) > 0.999
        )

    def test_each_persons_map_and_a_newcomers_score_equal_local_ones(self, client):
        model = pyrodyn.HMM(3, pyrodyn.observations.Individual(n_embedding=1))
        local, remote = (quick(model, DATA[:6], n_epochs=3, client=c) for c in (None, client))
        xr.testing.assert_allclose(local.personal_networks(), remote.personal_networks(), atol=1e-3)
        expected = local.score(DATA[6:]).total
        assert remote.score(DATA[6:], client=client).total == pytest.approx(expected, rel=1e-4)

    def test_gibbs_chains_equal_local_ones(self, client):
        model, guide = pyrodyn.WishartMixture(3, 10), pyrodyn.Gibbs(4, 1, 1)
        xr.testing.assert_allclose(
            *(quick(model, DATA, guide=guide, client=c).parameters for c in (None, client))
        )

    def test_a_workers_warning_reaches_the_caller(self, client):
        def task(item, *_):
            warnings.warn(f"about {item}", pyrodyn.DataWarning, stacklevel=1)

        executor = executor_for(client)
        with pytest.warns(pyrodyn.DataWarning, match="about 7"):
            list(executor.map(task, executor.put([7])))
        with pytest.warns(pyrodyn.DataWarning, match="about 8"):
            list(executor.spread(task, [8], executor.put([0])))

    def test_sweeps_and_analyses_equal_local_ones(self, client):
        sweeps = [
            pyrodyn.sweep(pyrodyn.WishartMixture(2), DATA, n_folds=2, client=c).table
            for c in (None, client)
        ]
        np.testing.assert_allclose(*(table["log_likelihood"] for table in sweeps))
        xr.testing.assert_allclose(*(analysis.multitaper(DATA, client=c) for c in (None, client)))

    def test_the_null_test_and_alignment_equal_local_ones(self, client):
        data = pyrodyn.read([r.values for r in DATA[:4]], labels={"subject": [0, 1, 0, 1]})
        options = {"prepare": [pyrodyn.prepare.AlignCovariances()], "n_epochs": 2, "init": "random"}
        model = pyrodyn.HMM(2)
        tests = [
            pyrodyn.null_test(model, data, n_surrogates=2, client=c, **options)
            for c in (None, client)
        ]
        np.testing.assert_allclose(*([test.gain, *test.null] for test in tests), rtol=1e-5)
        elbos = [quick(model, data, client=c, **options).elbo for c in (None, client)]
        assert elbos[0] == pytest.approx(elbos[1])

    def test_a_worker_killed_mid_fit_changes_nothing(self, client, monkeypatch):
        import os
        import signal

        kinds, options = (
            ("HMM", "WishartMixture"),
            {"prepare": STEPS, "init": "random", "n_epochs": 5, "tolerance": 0},
        )
        local, real, killed = (
            [quick(small(k, 3), DATA, **options) for k in kinds],
            natural.NaturalTrainer.step,
            [],
        )

        def step(self, epoch, rng):
            if epoch == 2:
                holder = client.who_has(self.batches.samples.shards[:1]).popitem()[1][0]
                killed.append(client.run(os.getpid, workers=[holder])[holder])
                os.kill(killed[-1], signal.SIGKILL)
            return real(self, epoch, rng)

        monkeypatch.setattr(natural.NaturalTrainer, "step", step)
        for kind, wanted in zip(kinds, local):
            assert quick(small(kind, 3), DATA, client=client, **options).elbo == pytest.approx(
                wanted.elbo, rel=1e-5
            )
        assert len(killed) == 2


def test_two_torchrun_ranks_give_the_gradient_of_one(tmp_path):
    from tests.support import ranks_script

    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--rdzv-backend=c10d",
    ]
    loopback = ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    command = [*launcher, *loopback, "--module", ranks_script.__name__, tmp_path]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True, timeout=300)
    for kind in ("DyNeMo", "DyNeSte"):
        wanted = ranks_script.first_gradient(kind)
        for rank in range(2):
            np.testing.assert_allclose(
                np.load(tmp_path / f"{kind}-{rank}.npy"), wanted, atol=1e-5 * abs(wanted).max()
            )
