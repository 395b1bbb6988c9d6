"""Checks that every operator and solver goes through."""

import torch
from torch._subclasses.fake_tensor import FakeTensorMode


def dense(operator, shape, dtype=torch.complex128):
    """The matrix of an operator on inputs of this shape."""
    basis = torch.eye(torch.Size(shape).numel(), dtype=dtype).reshape(-1, *shape)
    return torch.stack([operator(vector).flatten() for vector in basis], 1)


def assert_adjoint(operator, x, tolerance=1e-10):
    y = torch.randn_like(operator(x))
    there = torch.vdot(operator(x).flatten(), y.flatten())
    back = torch.vdot(x.flatten().to(y.dtype), operator.H(y).flatten())
    torch.testing.assert_close(there, back, rtol=tolerance, atol=tolerance)
    both = operator.adjoint(operator(x))
    torch.testing.assert_close(operator.gram(x), both, rtol=tolerance, atol=tolerance)


def assert_differentiable(operator, x):
    for function, point in ((operator, x), (operator.H, operator(x)), (operator.gram, x)):
        assert torch.autograd.gradcheck(function, point.detach().requires_grad_(), fast_mode=True)


def assert_device_clean(compute):
    """`compute(device)` makes its inputs there, and returns a tensor.

    Fake CUDA tensors raise where devices mix, and meta tensors where a value is read.
    """
    assert compute(torch.device("meta")).is_meta
    with FakeTensorMode():
        assert compute(torch.device("cuda:0")).device.type == "cuda"
