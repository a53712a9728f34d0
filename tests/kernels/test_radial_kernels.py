"""Each radial kernel's one formula, under every arithmetic that evaluates it."""

import math

import pytest
import torch
from torch.testing import assert_close

from counting import counting
from gpsample_kernels import plain
from gpsample_kernels.arithmetic import DIFFERENTIABLE, ON_NUMBERS
from gpsample_kernels.mixed import Mixed
from gpsample_kernels.radial_kernels import KINDS, gaussian, matern52
from pretend_gpu import pretend_gpu

every_kernel = pytest.mark.parametrize("kernel", KINDS, ids=lambda kernel: kernel.name)


def slope(values, squared):
    """The derivative in −r²/2, in which the kernels state theirs."""
    return -2 * torch.autograd.grad(values.sum(), squared, create_graph=True)[0]


@every_kernel
@pytest.mark.parametrize("count", [7, 20_000])
def test_numbers_and_tensors_give_the_same_value_and_decay(kernel, count, rand):
    squared = 0.01 + 9 * rand(count)
    on_numbers = [kernel.formula(value, ON_NUMBERS, order=1) for value in squared[:7].tolist()]
    in_place = torch.stack(kernel(squared.clone(), with_decay=True), -1)
    assert_close(in_place[:7], squared.new_tensor(on_numbers), rtol=1e-13, atol=0)
    differentiable = torch.stack(plain.radial_derivatives(kernel, squared, order=1), -1)
    assert_close(in_place, differentiable, rtol=1e-13, atol=0)


@every_kernel
def test_the_decay_is_the_values_derivative(kernel, rand):
    squared = (0.01 + 9 * rand(9)).requires_grad_()
    value, decay = plain.radial_derivatives(kernel, squared, order=1)
    assert_close(decay, slope(value, squared))


def test_the_higher_derivatives_that_gradients_need(rand):
    squared = (0.01 + 9 * rand(9)).requires_grad_()
    for kernel in gaussian, matern52:
        _, decay, second = plain.radial_derivatives(kernel, squared, order=2)
        assert_close(second, slope(decay, squared))
    ratio = matern52.third_over_second(squared, DIFFERENTIABLE)
    assert_close(second * ratio, slope(second, squared))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("gaussian", [1, 1]),
        ("matern52", [5 / 3, 25 / 3]),
        ("matern32", [3]),
        ("rational", [1, 3]),
    ],
)
def test_autograd_finds_the_derivatives_at_zero(name, expected, rand):
    kernel = next(kernel for kernel in KINDS if kernel.name == name)
    squared = (0 * rand(1)).requires_grad_()
    (values,) = plain.radial_derivatives(kernel, squared, order=0)
    for derivative in expected:
        values = slope(values, squared)
        assert values.item() == pytest.approx(derivative)


@every_kernel
@pytest.mark.parametrize("count", [1, 20_000])
def test_a_correlation_is_1_at_zero_and_nothing_far_away(kernel, count, rand):
    squared = rand(1).new_tensor([0, -1e-17, 1e40]).repeat(count)
    (differentiable,) = plain.radial_derivatives(kernel, squared, order=0)
    in_place, decay = kernel(squared, with_decay=True)
    for value in differentiable, in_place:
        assert value[:2].tolist() == [1, 1]
        assert 0 <= value[2] < 1e-19
    at_zero = 0 if kernel.has_cusp else kernel.at_zero(order=1)[1]
    assert math.isclose(decay[0], at_zero, abs_tol=1e-12)


@pytest.mark.parametrize(("count", "order"), [(2, 2), (3, 1)])
def test_a_mixed_batch_has_each_entrys_derivatives(count, order, rand):
    squared = 9 * rand(count, 4, 5)
    mixed = Mixed(torch.arange(count).to(squared), count)
    by_entry = [
        plain.radial_derivatives(KINDS[kind], squared[kind], order) for kind in range(count)
    ]
    expected = tuple(torch.stack(parts) for parts in zip(*by_entry, strict=True))
    assert_close(plain.radial_derivatives(mixed, squared, order), expected)
    assert_close(mixed.derivatives(squared, order), expected, rtol=1e-13, atol=0)


def test_the_fast_passes_take_few_operations():
    def operations(kernel):
        squared = torch.rand(2, 3, 4, dtype=torch.float64, device="cuda")
        with counting() as counts:
            kernel(squared, with_decay=True)
        return counts.operations

    with pretend_gpu():
        mixed = Mixed(torch.arange(2, device="cuda"), count=2)
        operations(mixed)  # which looks up its factors
        assert [operations(kernel) for kernel in (gaussian, matern52, mixed)] == [3, 7, 11]
