import gc
import os
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "agg")
if "PYTEST_XDIST_WORKER" in os.environ:  # one thread each, before torch and NumPy load
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import pytest
from hypothesis import HealthCheck, settings

import pyrodyn

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # the collector need not keep searching the imported libraries


@pytest.fixture(scope="session")
def real_data():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("PYRODYN_DATA", default))
    if not folder.is_dir():
        pytest.skip("the real recordings are absent; set PYRODYN_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def truth():
    return pyrodyn.simulate.markov(1000, 3, 4, stay=0.98, n_recordings=3, sampling_frequency=100)


@pytest.fixture(scope="session")
def hmm(truth):
    return pyrodyn.fit(pyrodyn.HMM(3), truth.data, progress=False)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
