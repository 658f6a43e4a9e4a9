import numba
import numpy as np
import pytest

from receiver.dsp.core.planar import join, split
from receiver.dsp.core.simd import (
    LANES,
    aligned,
    cis,
    exp,
    lane_max,
    lane_sum,
    load,
    row_sums,
    running_sum,
    store,
    transpose,
)
from receiver.dsp.slotted.model.products import correlate, match, unmix
from tests.support.frames import gaussian


@numba.njit
def exponentials(x, out, phasors):
    for at in range(0, len(x), LANES):
        store(out, at, exp(load(x, at)))
        re, im = cis(load(x, at))
        store(phasors, at, re)
        store(phasors, len(x) + at, im)
    return lane_sum(load(x, 3)), lane_max(load(x, 3))


def test_lanes_agree_with_numpy():
    x = np.random.default_rng(0).uniform(-40, 0, 4096).astype(np.float32)
    out, phasors = np.empty_like(x), np.empty((2, len(x)), np.float32)
    total, largest = exponentials(x, out, phasors)
    np.testing.assert_allclose(join(phasors)[0], np.exp(2j * np.pi * x.astype(float)), atol=5e-5)
    np.testing.assert_allclose(out, np.exp(np.maximum(x, -30)), rtol=1e-4)
    np.testing.assert_allclose(total, x[3:19].sum(), rtol=1e-6)
    assert largest == x[3:19].max()


@numba.njit
def shuffles(x, turned, sums):
    transpose(x, 1, x.shape[1], turned, 0, LANES)
    store(sums, 0, row_sums(x, 1, x.shape[1]))
    store(sums, LANES, running_sum(load(x, 1)))


def test_shuffles_agree_with_numpy():
    x = np.random.default_rng(2).normal(size=(LANES, 21)).astype(np.float32)
    turned, sums, tile = aligned(LANES, LANES), aligned(2, LANES), x[:, 1 : 1 + LANES]
    shuffles(x, turned, sums)
    np.testing.assert_array_equal(turned, tile.T)
    np.testing.assert_allclose(sums, [tile.sum(axis=1), tile[0].cumsum()], atol=1e-5)
    assert turned.ctypes.data % 64 == sums.ctypes.data % 64 == 0


@pytest.mark.parametrize(("users", "antennas"), [(5, 3), (2, 4), (1, 1)])
def test_split_products_are_the_complex_ones(users, antennas):
    rng = np.random.default_rng(1)
    h = gaussian(rng, users, antennas).astype(np.complex64)
    y, s = gaussian(rng, antennas, 64), gaussian(rng, users, 64)
    matched, rest, products = split(s), split(y), np.empty_like(h)
    for product, arguments in (
        (match, (h, split(y), matched)),
        (unmix, (h, split(s), rest)),
        (correlate, (split(s), split(y), products)),
    ):
        numba.njit(product.py_func)(*arguments)
    np.testing.assert_allclose(join(matched), h.conj() @ y, atol=1e-5)
    np.testing.assert_allclose(join(rest), y - h.T @ s, atol=1e-5)
    np.testing.assert_allclose(products, s.conj() @ y.T, atol=1e-4)
