"""A Gibbs chain whose sweeps are compiled, for a plain Gaussian HMM on small data.

There a traced sweep spends nearly all its time in Python. A compiled one is so much cheaper that
many can go between two draws, which makes up for slow mixing where states overlap.
"""

import numpy as np
import torch
from torch import Tensor

from pyrodyn.core import ModelTrace
from pyrodyn.distributions.stock import unwrap
from pyrodyn.inference.restarts import Job
from pyrodyn.kernels import gaussian_hmm_gibbs
from pyrodyn.kernels.compiling import announce
from pyrodyn.latents.marginalisation import states_of
from pyrodyn.tracing.dry_run import has_users_code
from pyrodyn.tracing.trace import Values

_WORK_PER_DRAW = 1_000_000  # multiplications, which take about a millisecond
_WORK_PER_DENSITY = 20  # beside the channels squared
_LEAST_CONCENTRATION = 0.5  # below it, drawn probabilities may be too small for the scaled filter


def sweeps_per_draw(job: Job) -> int:
    """How many compiled sweeps go between draws; zero if the job does not suit them.

    The guide's written updates must have agreed with the trace, so the priors are independent.
    """
    model, sites, data = job.model, job.structure.sites, job.batches.summary
    is_plain = job.structure.written and not has_users_code(model)
    if not is_plain or sites.keys() | {"mean"} != set(gaussian_hmm_gibbs.Draw._fields):
        return 0
    priors = [unwrap(sites[name].distribution) for name in ("initial", "transition")]
    if min(prior.concentration.min() for prior in priors) < _LEAST_CONCENTRATION:
        return 0
    if sites["precision"].value.dim() != 3 or data.mean.device.type != "cpu":
        return 0
    work = job.batches.n_rows * model.n_states * (data.n_channels**2 + _WORK_PER_DENSITY)
    return min(50, _WORK_PER_DRAW // work)


class CompiledChain:
    """The current values of one chain. It stands in for `gibbs.TracedChain`."""

    def __init__(self, job: Job, start: Values) -> None:
        self.model = job.model
        self.n_sweeps = sweeps_per_draw(job)
        self.batch = job.batches.take(job.batches.pieces(None))
        self._x = self.batch.observed.double().numpy()
        self._opens = np.isin(np.arange(len(self._x)), self.batch.bounds)
        priors = {
            n: unwrap(site.distribution).detached() for n, site in job.structure.sites.items()
        }
        size = self._x.shape[1]
        of_mean = [start["precision"].new_zeros(shape) for shape in [(0, size), (0, size, size)]]
        tensors = [
            *priors["initial"].parameters(),
            *priors["transition"].parameters(),
            *priors["precision"].parameters(),
            *(priors["mean"].parameters() if "mean" in priors else of_mean),
        ]
        self._priors = gaussian_hmm_gibbs.Priors(
            *(tensor.contiguous().numpy() for tensor in tensors)
        )
        self.values = dict(start)
        announce(gaussian_hmm_gibbs.run, "Gibbs")

    def _run(self, n_sweeps: int, rng: np.random.Generator) -> tuple[Values, float]:
        values = {"mean": torch.zeros_like(self.values["precision"][:, 0])} | self.values
        draw = gaussian_hmm_gibbs.Draw(
            *(values[name].numpy().copy() for name in gaussian_hmm_gibbs.Draw._fields)
        )
        found = gaussian_hmm_gibbs.run(self._x, self._opens, self._priors, draw, n_sweeps, rng)
        if not all(np.isfinite(array).all() for array in draw):
            raise torch.linalg.LinAlgError("a matrix was not positive definite")
        return {name: torch.from_numpy(getattr(draw, name)) for name in self.values}, found

    @torch.no_grad()
    def agrees_with_program(self) -> bool:
        """Whether the kernel's likelihood is the traced one, at the current values."""
        traced = states_of(ModelTrace(self.model, self.batch, self.values)).log_likelihood()
        compiled = self._run(1, np.random.default_rng(0))[1]
        return abs(compiled - float(traced)) < 1e-5 * (abs(compiled) + len(self._x))

    def sweep(self, rng: np.random.Generator, number: int, n_warmup: int) -> None:
        """Move to the next draw."""
        self.values = self._run(self.n_sweeps, rng)[0]

    def state(self) -> dict[str, Tensor]:
        """Everything needed to go on from here."""
        return dict(self.values)

    def restore(self, state: dict[str, Tensor]) -> None:
        """The inverse of `state`."""
        self.values = {name: state[name] for name in self.values}
