"""DyNeMo's guide: a bidirectional LSTM from the data to a Gaussian over each time point's logits."""

from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor, nn

from pyrodyn._errors import InputError
from pyrodyn._torch import expose
from pyrodyn._tracing import LOCAL
from pyrodyn.data.batch import Batch, Summary
from pyrodyn.distributions.emission import Emission
from pyrodyn.distributions.lstm import LSTM
from pyrodyn.distributions.recurrent import NormalMarginals

_BLOCK = 25_600  # time points through the network at once when decoding


def first(result: Any) -> Tensor:
    """A module's output, without the state that recurrent ones also return."""
    return result[0] if isinstance(result, tuple) else result


class Encoder(nn.Module):
    """From a batch to some numbers for each time point.

    Besides the whitened data, the LSTM sees how well each state alone explains each sample, and
    that evidence also goes straight to the output. So it need not learn quadratic forms, it serves
    any observation model, and its labels agree with the states' from the first step.
    """

    mean: Tensor
    whitening: Tensor
    window: Tensor

    def __init__(
        self, data: Summary, n_states: int, n_outputs: int, hidden: int, custom: Any
    ) -> None:
        super().__init__()
        self.sees_evidence = custom is None
        inputs = data.n_channels + n_states * self.sees_evidence
        self.rnn = custom or LSTM(inputs, hidden, bidirectional=True)
        try:
            width = first(self.rnn.cpu()(torch.zeros(2, 3, inputs))).reshape(2, 3, -1).shape[-1]
        except (RuntimeError, TypeError) as error:
            raise InputError(
                f"encoder must map (sequence, time, {inputs}) to (sequence, time, any); {error}"
            ) from error
        last = nn.Linear(width, n_outputs)
        last.weight.detach().mul_(0.1)
        self.head: Any = nn.Sequential(nn.LayerNorm(width), last)
        self.gain = nn.Parameter(torch.ones(()))
        scale = data.variance.sqrt().clamp(min=1e-100)
        values, vectors = torch.linalg.eigh(data.covariance / scale / scale[:, None])
        whitening = vectors * values.clamp(min=1e-9).rsqrt() @ vectors.T / scale[:, None]
        self.register_buffer("mean", data.mean.clone())
        self.register_buffer("whitening", whitening * (data.variance > 0)[:, None])
        self.register_buffer("window", torch.tensor(200))  # the length of the training sequences

    def outputs(self, emission: Emission, batch: Batch) -> tuple[Tensor, Tensor]:
        """The network's (time, output) results, and (time, state) log-likelihood deficits."""
        expose("encoder", self)
        with torch.no_grad():
            log_likelihood = emission.log_prob(batch.observed)
            deficit = (log_likelihood.amax(1, keepdim=True) - log_likelihood).clamp(max=1e6).float()
            blocks = batch.observed.split(_BLOCK)
            inputs = torch.cat([((x - self.mean) @ self.whitening).float() for x in blocks]).clamp(
                -10, 10
            )
            inputs = inputs * min(1.0, (8 / inputs.shape[1]) ** 0.5)
            if self.sees_evidence:
                inputs = torch.cat([inputs, squashed(deficit)], 1)
        return batch.map_sequences(self._blended, inputs), deficit

    def _blended(self, sequences: Tensor) -> Tensor:
        """Long sequences go through in half-overlapping windows, cross-faded to leave no seams."""
        count, length, _ = sequences.shape
        window = min(int(self.window), length)
        if length == window and count * length <= _BLOCK:
            return self.head(first(self.rnn(sequences)))
        starts = np.unique(
            np.append(np.arange(0, length - window, max(1, window // 2)), length - window)
        )
        every = torch.as_tensor((length * np.arange(count)[:, None] + starts).ravel())
        steps = torch.arange(window, device=sequences.device)
        fade = torch.sin(torch.pi * (steps + 0.5) / window)[:, None] ** 2
        flat, width = sequences.flatten(0, 1), self.head[1].out_features
        total = flat.new_zeros(len(flat), width + 1)
        for block in every.to(flat.device).split(max(1, _BLOCK // window)):
            rows = block[:, None] + steps
            output = nn.functional.pad(self.head(first(self.rnn(flat[rows]))), (0, 1), value=1.0)
            total.index_add_(0, rows.flatten(), (fade * output).flatten(0, 1))
        return (total[:, :-1] / total[:, -1:]).unflatten(0, (count, length))

    def anneal(self, progress: float) -> None:
        """Follow any schedule of the guide's own; `progress` runs from 0 to 1."""


def squashed(deficit: Tensor) -> Tensor:
    """Evidence for each state on a logarithmic scale, centred over the states."""
    evidence = -deficit.log1p()
    return evidence - evidence.mean(1, keepdim=True)


class GaussianLogits(Encoder):
    """q(logits | x) = prod_t Normal(m_t, s_t), with m and s from the encoder."""

    def __init__(self, data: Summary, n_states: int, hidden: int, custom: Any) -> None:
        super().__init__(data, n_states, 2 * n_states, hidden, custom)

    def marginals(self, emission: Emission, batch: Batch) -> NormalMarginals:
        """The distribution of the `logits` site."""
        outputs, deficit = self.outputs(emission, batch)
        loc, raw_scale = outputs.chunk(2, 1)
        return NormalMarginals(
            torch.cat([loc + self.gain * squashed(deficit), raw_scale - 1], 1), batch
        )

    def forward(self, emission: Emission, batch: Batch) -> Tensor:
        return pyro.sample("logits", self.marginals(emission, batch), infer=LOCAL)
