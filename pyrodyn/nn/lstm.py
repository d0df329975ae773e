"""torch's LSTM, with a faster path for whole sequences on the CPU."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from pyrodyn.distributions import backend
from pyrodyn.distributions.self_test import passes_self_test
from pyrodyn.kernels import lstm as kernel

_MANY_ROWS = 128  # with fewer, packing the weights costs more than the kernel saves


class _Layer(torch.autograd.Function):
    """One direction, from a zero state. The bias is the weight of a constant input."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        found = kernel.forward(x.detach().numpy(), weight.detach().numpy(), torch.get_num_threads())
        inputs, gates, cells = map(torch.from_numpy, found)
        ctx.save_for_backward(weight, inputs, gates, cells)
        ctx.mark_non_differentiable(cells)
        ctx.set_materialize_grads(False)
        return inputs[:, 1:, x.shape[-1] :], cells

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, slope: Tensor, _: Any) -> Any:
        weight, *saved = (t.detach().numpy() for t in ctx.saved_tensors)
        spare, for_x = slope.clone(memory_format=torch.contiguous_format), ctx.needs_input_grad[0]
        n_threads = torch.get_num_threads()
        d_x, d_weight = kernel.backward(saved, weight, spare.numpy(), for_x, n_threads)
        return torch.from_numpy(d_x) if for_x else None, torch.from_numpy(d_weight)


class LSTM(nn.LSTM):
    """A one-layer, batch-first LSTM. The final cell state it returns carries no gradient."""

    def __init__(self, n_inputs: int, n_units: int, bidirectional: bool = False) -> None:
        super().__init__(n_inputs, n_units, batch_first=True, bidirectional=bidirectional)

    def _step(self, x: Tensor, state: tuple[Tensor, Tensor] | None) -> Any:
        """One time point. The whole layer's set-up would cost several times as much."""
        blank = x.new_zeros(1, len(x), self.hidden_size) if state is None else None
        hidden, cell = (part[0] for part in state or (blank, blank))  # type: ignore[index]
        if len(x) >= _MANY_ROWS and not torch.is_grad_enabled() and self._suits_kernel(x):
            hidden, cell = self.compiled_step(x, hidden, cell)
        else:
            hidden, cell = torch.lstm_cell(x, (hidden, cell), *self.all_weights[0])  # type: ignore[misc]
        return hidden[:, None], (hidden[None], cell[None])

    def forward(self, x: Any, state: Any = None) -> Any:  # type: ignore[override]
        if x.shape[1] == 1 and not self.bidirectional:
            return self._step(x[:, 0], state)
        if state is None and x.shape[1] > 3 and self._suits_kernel(x):
            return self.compiled(x)
        return super().forward(x, state)

    def _suits_kernel(self, x: Tensor) -> bool:
        fits = x.dtype == torch.float32 and not self.hidden_size % kernel.WIDTH
        return fits and backend.has_kernel(x) and passes_self_test("LSTM", _trial)

    def _weights(self) -> list[Tensor]:
        """For each direction, one matrix whose columns are the inputs', the bias and the units'."""
        every: Any = self.all_weights
        return [
            torch.cat([w_input, (first_bias + second_bias)[:, None], w_hidden], 1)
            for w_input, w_hidden, first_bias, second_bias in every
        ]

    def compiled_step(self, x: Tensor, hidden: Tensor, cell: Tensor) -> Tensor:
        """The next hidden and cell states by the kernel, stacked, with no gradient."""
        tensors = (x, hidden, cell, self._weights()[0])
        inputs, hiddens, cells, weight = (tensor.detach().numpy() for tensor in tensors)
        stacked = kernel.step(inputs, hiddens, cells, weight, torch.get_num_threads())
        return torch.from_numpy(stacked)

    def compiled(self, x: Tensor) -> Any:
        """The layer by the kernel, from a zero state."""
        count, outputs, ends = len(x), [], []
        x = nn.functional.pad(x, (0, 1, 0, 0, 0, -count % kernel.TILE), value=1.0)
        for backwards, weight in enumerate(self._weights()):
            hidden, cells = _Layer.apply(x.flip(1) if backwards else x, weight)
            outputs.append(hidden.flip(1) if backwards else hidden)
            ends.append((hidden[:count, -1], cells[:count, -1]))
        output = torch.cat(outputs, -1) if self.bidirectional else outputs[0]
        return output[:count], tuple(torch.stack(part) for part in zip(*ends))


def _trial() -> Iterator[tuple[Tensor, Tensor]]:
    layer, x = LSTM(5, kernel.WIDTH), torch.randn(6, 7, 5, requires_grad=True)
    outputs = (layer.compiled(x)[0], nn.LSTM.forward(layer, x)[0])
    yield outputs
    rows, (hidden, cell) = x[:, 0], torch.randn(2, 6, kernel.WIDTH)
    wanted = torch.lstm_cell(rows, (hidden, cell), *layer.all_weights[0])  # type: ignore[misc]
    yield layer.compiled_step(rows, hidden, cell), torch.stack(wanted)
    leaves = [x, *layer.parameters()]
    yield from zip(*(torch.autograd.grad(y.square().sum(), leaves) for y in outputs))
