"""Variational inference, by natural gradients or by Adam."""
