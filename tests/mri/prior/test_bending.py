"""A prior that fits only in part: bent, otherwise shaded, or wrong in places."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter, map_coordinates
from torch.testing import assert_close

import torchrecon as tr
from torchrecon.evaluation.metrics import change_kept, psnr
from torchrecon.mri.data.tensors import disc, smooth
from torchrecon.mri.prior.matching import match_gain
from torchrecon.mri.prior.spline import Spline
from torchrecon.mri.prior.windows import Windows

SIZE, SLAB = (181, 217), slice(12, 13)


def image(voxels):
    return tr.Image(voxels, np.eye(4))


def scanned(voxels):
    return tr.simulate(image(voxels), lines=30, noise=0.005)


def bent(voxels, pixels):
    s, h, w = np.indices(voxels.shape).astype(float)
    places = [s, h + pixels * np.sin(w / 35), w + pixels * np.cos(h / 30)]
    return torch.tensor(map_coordinates(voxels.numpy(), places, mode="nearest")).clamp_min(0)


@pytest.fixture(scope="module")
def pair(visits):
    return visits.follow_up.data[SLAB], visits.baseline.data[SLAB]


@pytest.fixture(scope="module")
def straight(pair):
    return tr.reconstruct(scanned(pair[0]), prior=image(pair[1]))


def test_the_spline_is_scipys():
    voxels, points = torch.rand(5, 9, 8), torch.rand(3, 200) * torch.tensor([[4], [8], [7]])
    theirs = map_coordinates(voxels.numpy(), points.numpy(), mode="mirror")
    assert_close(Spline(voxels)(points), torch.tensor(theirs), atol=1e-5, rtol=0)


def test_windows_fit_amounts_that_vary_smoothly():
    parts = torch.randn(2, 60, 80)
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(2, 60, 80)), (0, 25, 25))
    amounts = 1 + torch.tensor(noise / noise.std()).float() / 4
    windows = Windows((60, 80), (4, 4), torch.device("cpu"))
    found = windows.field(windows.fit(parts, parts, parts * (amounts * parts).sum(0), 1e-6))
    assert (found - amounts).abs().mean() < 0.03


@pytest.mark.parametrize("rows", [120, 123])
def test_wide_windows_take_nearly_gaussian_means(rows):
    values = 1 + torch.randn(2, rows, 50)
    wide = Windows((rows, 50), (12, 12), torch.device("cpu")).means(values)
    h, w = (
        torch.exp(-((torch.linspace(0, n - 1, k)[:, None] - torch.arange(n)) ** 2) / (2 * 12**2))
        for n, k in zip((rows, 50), wide.shape[1:], strict=True)
    )
    exact = h @ values @ w.T / (h.sum(1)[:, None] * w.sum(1))
    assert (wide - exact).std() < 0.2 * exact.std()


def test_a_bent_prior_does_nearly_as_well_as_a_straight_one(pair, straight):
    new, old = pair
    result = tr.reconstruct(scanned(new), prior=image(bent(old, 3)))
    rigid = tr.reconstruct(scanned(new), prior=image(bent(old, 3)), aligned=True)
    assert result.verdict.use == "full"
    assert psnr(result.image.magnitude, new) > psnr(straight.image.magnitude, new) - 1.5
    assert psnr(result.image.magnitude, new) > psnr(rigid.image.magnitude, new) + 3


@pytest.mark.parametrize(("before", "after"), [(6, 10), (10, 6), (0, 8), (8, 0), (14, 18)])
def test_bending_neither_imitates_nor_erases_a_lesion(pair, before, after):
    places = [(62, 100), (118, 120)]
    new, old = (
        x * (1 + 0.5 * sum(disc(SIZE, at, width) for at in places) * (width > 0))
        for x, width in zip(pair, (after, before), strict=True)
    )
    changed = sum(disc(SIZE, at, after) ^ disc(SIZE, at, before) for at in places)[None] > 0
    result = tr.reconstruct(scanned(new), prior=image(old))
    assert change_kept(result.prior.data, new, old, changed) < 0.25
    assert change_kept(result.image.magnitude, new, old, changed) > 0.75


def test_the_gain_follows_shading_and_not_the_scalp(pair):
    old = pair[1][None] / pair[1].quantile(0.99)
    shading = torch.linspace(0.7, 1.3, SIZE[1]).expand(SIZE)
    inside = smooth((smooth(old, 2) > 0.1).float(), 8)
    rim, brain = inside < 0.75, (inside > 0.85) & (old > 0.3)
    gain = match_gain(old, old * shading * torch.where(rim, 0.6, 1.0))
    assert (gain / shading - 1)[brain].abs().quantile(0.9) < 0.04


def test_a_prior_is_dropped_where_it_is_wrong_and_kept_elsewhere(pair, visits):
    new, old = pair
    mixed = torch.cat([old[:, :90], visits.baseline.data[:1, 90:].flip(2)], 1)
    result, unaided = (
        tr.reconstruct(scanned(new), **given) for given in ({"prior": mixed, "aligned": True}, {})
    )
    right, wrong = (slice(None), slice(20, 80)), (slice(None), slice(100, 160))
    gains = [
        psnr(result.image.magnitude[part], new[part])
        - psnr(unaided.image.magnitude[part], new[part])
        for part in (right, wrong)
    ]
    assert gains[0] > 2
    assert gains[1] > -0.2
    tissue = new > 40
    beliefs = [result.belief.data[part][tissue[part]].mean() for part in (right, wrong)]
    assert beliefs[0] > 0.8
    assert beliefs[1] < 0.3


def test_a_head_that_lay_otherwise_is_used_in_full(data):
    supine, prone = (
        tr.read_image(data / "head-positions" / f"{name}.nii.gz") for name in ("supine", "prone")
    )
    scan = tr.simulate(supine, lines=30, noise=0.005, slices=slice(15, 19))
    result = tr.reconstruct(scan, prior=prone)
    assert (result.verdict.use, result.warnings) == ("full", ())
    assert result.verdict.gain > 3
