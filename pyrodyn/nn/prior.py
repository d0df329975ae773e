"""The network of a recurrent prior."""

import copy

import torch
from torch import Tensor, nn

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.validation import one_of
from pyrodyn.distributions.recurrent import NetworkState
from pyrodyn.nn.lstm import LSTM


def require_prior_network(network: str | nn.Module) -> str | nn.Module:
    """Return a model's ``prior_network`` argument, or raise if it is not valid."""
    if not isinstance(network, nn.Module):
        one_of("prior_network (or give an nn.Module):", network, ["lstm", "independent"])
    return network


class PriorNetwork(nn.Module):
    """linear(layer_norm(LSTM(past))): from latent values to the parameters of the next one.

    Parameters
    ----------
    n_states : int
        The width of the latent sequence.
    n_outputs : int
        For each time point.
    hidden_size : int
        Units in the LSTM.
    network : "lstm", "independent" or nn.Module
        ``"independent"`` ignores the past. A module is copied, and called like ``nn.GRU(n_states,
        ..., batch_first=True)``.
    """

    def __init__(
        self, n_states: int, n_outputs: int, hidden_size: int, network: str | nn.Module = "lstm"
    ) -> None:
        super().__init__()
        self.bias = nn.Parameter(torch.zeros(n_outputs))
        self.rnn: nn.Module | None = None
        require_prior_network(network)
        if isinstance(network, nn.Module):
            self.rnn = copy.deepcopy(network)
        elif network == "lstm":
            self.rnn = LSTM(n_states, hidden_size)
        if self.rnn is not None:
            width = _output_width(self.rnn, n_states)
            self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, n_outputs, bias=False))

    def forward(self, inputs: Tensor, state: NetworkState) -> tuple[Tensor, NetworkState]:
        """Run the network.

        Parameters
        ----------
        inputs : (sequence, time, state) tensor
            The latent values so far.
        state : object
            The network's memory from an earlier call, or None to start afresh.

        Returns
        -------
        tuple
            The (sequence, time, output) results, and the new memory.
        """
        if self.rnn is None:
            return self.bias.expand(*inputs.shape[:2], -1), None
        outputs, state = self.rnn(inputs, state)
        return self.head(outputs) + self.bias, state


def _output_width(rnn: nn.Module, n_states: int) -> int:
    """Try the module on a small input, from no state and then from its own."""
    inputs = torch.zeros(2, 3, n_states)
    try:
        _, state = rnn.cpu()(inputs, None)
        width = rnn(inputs, state)[0].reshape(2, 3, -1).shape[-1]
    except (RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"prior_network must map ((sequence, time, {n_states}), state) to (outputs, state), "
            f"like nn.GRU(batch_first=True); {error}"
        ) from error
    if not getattr(rnn, "batch_first", True) or getattr(rnn, "bidirectional", False):
        raise InputError("prior_network must be batch_first, and must not look ahead in time.")
    return width
