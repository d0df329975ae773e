"""The network of an amortised guide."""

import copy

import numpy as np
import torch
from torch import Tensor, nn

from pyrodyn._utils.errors import InputError
from pyrodyn.data.batch import Batch, Summary
from pyrodyn.nn.lstm import LSTM

_BLOCK = 25_600  # time points through the network at once when decoding
_OUTPUT_SHRINKAGE = 0.1  # of the last layer at the start, when the evidence should speak alone
_LARGEST_INPUT = 10  # standard deviations, so that a spike cannot saturate the LSTM
_INPUT_POWER = 8  # the most that the whitened channels' variances sum to, beside the evidence
_LARGEST_GAP = 1e6  # nats, so that single precision holds it


def require_encoder(encoder: nn.Module | None) -> nn.Module | None:
    """Return a model's ``encoder`` argument, or raise if it is not valid."""
    suits = isinstance(encoder, nn.Module) and getattr(encoder, "batch_first", True)
    if encoder is not None and not suits:
        raise InputError(f"encoder must be a batch_first torch.nn.Module; got {encoder!r}.")
    return encoder


def _without_state(result: Tensor | tuple[Tensor, object]) -> Tensor:
    """A module's output, without the state that recurrent ones also return."""
    return result[0] if isinstance(result, tuple) else result


def likelihood_gap(log_likelihood: Tensor) -> Tensor:
    """By how many nats each state explains each sample worse than the best state does."""
    gap = log_likelihood.amax(1, keepdim=True) - log_likelihood
    return gap.clamp(max=_LARGEST_GAP).float()


def log_evidence(log_likelihood: Tensor) -> Tensor:
    """The negated `likelihood_gap` on a logarithmic scale, centred over the states. Higher is better."""
    evidence = -likelihood_gap(log_likelihood).log1p()
    return evidence - evidence.mean(1, keepdim=True)


class Encoder(nn.Module):
    """linear(layer_norm(BiLSTM(x))): from a batch to some numbers for each time point.

    Besides the whitened data, the LSTM sees how well each state alone explains each sample. So it
    need not learn quadratic forms, it serves any observation model, and its labels agree with the
    states' from the first step.

    Parameters
    ----------
    data : core.Summary
        It sets the whitening.
    n_states : int
        The number of states.
    n_outputs : int
        For each time point.
    hidden_size : int
        Units in each direction.
    network : nn.Module, optional
        Copied to replace the BiLSTM. It maps the whitened (sequence, time, channel) samples alone
        to (sequence, time, any).

    Attributes
    ----------
    gain : Parameter
        A weight with which a guide may add the evidence straight to the output.
    progress : float
        How far annealing has come, from 0 to 1. Training sets it.
    """

    mean: Tensor
    whitening: Tensor
    window: Tensor

    def __init__(
        self,
        data: Summary,
        n_states: int,
        n_outputs: int,
        hidden_size: int,
        network: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self._sees_evidence = require_encoder(network) is None
        self._n_outputs = n_outputs
        self.progress = 0.5
        n_inputs = data.n_channels + (n_states if self._sees_evidence else 0)
        self.rnn = copy.deepcopy(network) or LSTM(n_inputs, hidden_size, bidirectional=True)
        try:
            trial = _without_state(self.rnn.cpu()(torch.zeros(2, 3, n_inputs)))
            width = trial.reshape(2, 3, -1).shape[-1]
        except (RuntimeError, TypeError) as error:
            raise InputError(
                f"encoder must map (sequence, time, {n_inputs}) to (sequence, time, any); {error}"
            ) from error
        last = nn.Linear(width, n_outputs)
        last.weight.detach().mul_(_OUTPUT_SHRINKAGE)
        self.head = nn.Sequential(nn.LayerNorm(width), last)
        self.gain = nn.Parameter(torch.ones(()))
        self.register_buffer("mean", data.mean.clone())
        self.register_buffer("whitening", _whitening(data))
        self.register_buffer("window", torch.tensor(200))  # the length of the training sequences

    def forward(self, batch: Batch, log_likelihood: Tensor) -> Tensor:
        """Run the network.

        Parameters
        ----------
        batch : core.Batch
            The sequences of prepared samples.
        log_likelihood : (time, state) tensor
            Of each sample under each state, in nats.

        Returns
        -------
        (time, output) tensor
            In float32.
        """
        with torch.no_grad():
            blocks = batch.observed.split(_BLOCK)
            mean, whitening = self.mean.to(batch.observed), self.whitening.to(batch.observed)
            inputs = torch.cat([((x - mean) @ whitening).float() for x in blocks])
            inputs = inputs.clamp(-_LARGEST_INPUT, _LARGEST_INPUT)
            inputs = inputs * min(1.0, (_INPUT_POWER / inputs.shape[1]) ** 0.5)
            if self._sees_evidence:
                inputs = torch.cat([inputs, log_evidence(log_likelihood)], 1)
        return batch.map_sequences(self._blended, inputs)

    def _outputs(self, sequences: Tensor) -> Tensor:
        return self.head(_without_state(self.rnn(sequences)))

    def _blended(self, sequences: Tensor) -> Tensor:
        """Long sequences go through in half-overlapping windows, cross-faded to leave no seams."""
        count, length, _ = sequences.shape
        window = min(int(self.window), length)
        if length == window and count * length <= _BLOCK:
            return self._outputs(sequences)
        last_start = length - window
        starts = np.union1d(np.arange(0, last_start, max(1, window // 2)), [last_start])
        first_rows = torch.as_tensor((length * np.arange(count)[:, None] + starts).ravel())
        steps = torch.arange(window, device=sequences.device)
        fade = torch.sin(torch.pi * (steps + 0.5) / window)[:, None] ** 2
        flat = sequences.flatten(0, 1)
        total = flat.new_zeros(len(flat), self._n_outputs + 1)  # the last column sums the fades
        for block in first_rows.to(flat.device).split(max(1, _BLOCK // window)):
            rows = block[:, None] + steps
            output = nn.functional.pad(self._outputs(flat[rows]), (0, 1), value=1.0)
            total.index_add_(0, rows.flatten(), (fade * output).flatten(0, 1))
        return (total[:, :-1] / total[:, -1:]).unflatten(0, (count, length))


def encoders_in(networks: nn.Module) -> list[Encoder]:
    """The encoders among some networks, at any depth."""
    return [network for network in networks.modules() if isinstance(network, Encoder)]


def _whitening(data: Summary) -> Tensor:
    """The symmetric whitening of the correlations. A channel that never varies gets zero."""
    scale = data.variance.sqrt().clamp(min=1e-100)
    values, vectors = torch.linalg.eigh(data.covariance / scale / scale[:, None])
    whitening = vectors * values.clamp(min=1e-9).rsqrt() @ vectors.T / scale[:, None]
    return whitening * (data.variance > 0)[:, None]
