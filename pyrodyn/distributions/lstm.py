"""torch's LSTM, with a faster path for whole sequences on the CPU."""

from typing import Any

import torch
from torch import Tensor, nn

from pyrodyn.distributions import gaussian
from pyrodyn.kernels import lstm as kernel


class _Layer(torch.autograd.Function):
    """One direction, from a zero state. The bias is the weight of a constant input."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, w_input: Tensor, w_hidden: Tensor) -> tuple[Tensor, Tensor]:
        gates = x @ w_input.T
        found = kernel.forward(gates.numpy(), w_hidden.detach().numpy(), torch.get_num_threads())
        hidden, cells = map(torch.from_numpy, found)
        ctx.save_for_backward(x, w_input, w_hidden, gates, hidden, cells)
        ctx.mark_non_differentiable(cells)
        ctx.set_materialize_grads(False)
        return hidden, cells

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, slope: Tensor, _: Any) -> Any:
        x, w_input, w_hidden, gates, hidden, cells = (t.detach() for t in ctx.saved_tensors)
        slope = slope.clone(memory_format=torch.contiguous_format)
        arrays = (gates.numpy(), w_hidden.numpy(), cells.numpy(), slope.numpy())
        d_gates = torch.from_numpy(kernel.backward(*arrays, torch.get_num_threads()))
        inputs = torch.cat([x, nn.functional.pad(hidden, (0, 0, 1, -1))], -1)
        d_weights = d_gates.flatten(0, 1).T @ inputs.flatten(0, 1)
        d_x = d_gates @ w_input if ctx.needs_input_grad[0] else None
        return d_x, *d_weights.split([x.shape[-1], hidden.shape[-1]], 1)


class LSTM(nn.LSTM):
    """A one-layer, batch-first LSTM. The final cell state it returns carries no gradient."""

    def __init__(self, n_inputs: int, n_units: int, bidirectional: bool = False) -> None:
        super().__init__(n_inputs, n_units, batch_first=True, bidirectional=bidirectional)

    def forward(self, x: Any, state: Any = None) -> Any:  # type: ignore[override]
        suits = x.dtype == torch.float32 and x.shape[1] > 3 and not self.hidden_size % kernel.WIDTH
        if state is not None or not suits or not gaussian.has_kernel(x):
            return super().forward(x, state)
        count, outputs, ends = len(x), [], []
        x = nn.functional.pad(x, (0, 1, 0, 0, 0, -count % kernel.TILE), value=1.0)
        weights: Any = self.all_weights
        for backwards, (w_input, w_hidden, *biases) in enumerate(weights):
            w_input = torch.cat([w_input, (biases[0] + biases[1])[:, None]], 1)
            hidden, cells = _Layer.apply(x.flip(1) if backwards else x, w_input, w_hidden)
            outputs.append(hidden.flip(1) if backwards else hidden)
            ends.append((hidden[:count, -1], cells[:count, -1]))
        output = torch.cat(outputs, -1) if self.bidirectional else outputs[0]
        return output[:count], tuple(torch.stack(part) for part in zip(*ends))
