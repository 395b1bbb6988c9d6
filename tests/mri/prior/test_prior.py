import numpy as np
import pytest
import torch
from scipy.ndimage import shift
from scipy.spatial.transform import Rotation

import torchrecon as tr
from torchrecon.io.images.sample import read_sample
from torchrecon.mri.data.geometry import moved
from torchrecon.mri.data.tensors import disc
from torchrecon.mri.prior.registration import register
from torchrecon.mri.prior.resampling import Volume

SLICE = slice(12, 13)


def motion(degrees, axis, offset):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler(axis, degrees, degrees=True).as_matrix()
    matrix[:3, 3] = offset
    return matrix


def part(image, slices):
    return Volume(image.data[slices], moved(image.affine, (0, 0, slices.start)))


@pytest.fixture(scope="module")
def scan(visits):
    return tr.simulate(visits.follow_up, lines=30, noise=0.005, phase=True, slices=SLICE)


@pytest.fixture(scope="module")
def psnr(visits):
    return lambda result: tr.evaluate(result.image, visits.follow_up).psnr


@pytest.fixture(scope="module")
def unaided(scan):
    return tr.reconstruct(scan)


@pytest.fixture(scope="module")
def aided(scan, visits):
    return tr.reconstruct(scan, prior=visits.baseline, aligned=True)


@pytest.mark.parametrize(
    ("in_scan", "in_prior"),
    [(slice(0, 24), slice(0, 24)), (slice(6, 7), slice(0, 24)), (slice(0, 24), slice(14, 20))],
    ids=["whole", "one slice", "partial prior"],
)
def test_registration_finds_a_known_motion(in_scan, in_prior):
    truth = motion(12, "z", (15, -10, 6)) @ motion(3, "x", 0)
    scan, prior = part(read_sample(), in_scan), part(read_sample(), in_prior)
    found = register(Volume(prior.voxels, truth @ prior.affine), scan)
    points = scan.coarsened(8).points()[scan.coarsened(8).voxels.flatten() > 30]
    error = points @ (found - truth)[:3, :3].T + (found - truth)[:3, 3]
    assert np.linalg.norm(error, axis=1).mean() < 0.4


def test_registration_is_repeatable(visits):
    prior = Volume(visits.baseline.data, motion(5, "z", 3) @ visits.baseline.affine)
    first, second = (register(prior, part(visits.follow_up, slice(10, 13))) for _ in range(2))
    assert np.array_equal(first, second)


@pytest.mark.parametrize("depth", [1, 2, 3])
def test_a_thin_slab_is_its_own_prior_in_every_slice(depth):
    slab = tr.Image(read_sample().data[10 : 10 + depth, ::3, ::3], np.diag([3, 3, 1, 1]))
    result = tr.reconstruct(tr.simulate(slab, lines=10, noise=0.005), prior=slab, trust=0.4)
    for placed, own in zip(result.prior.data, slab.data, strict=True):
        assert (placed - own).norm() < 0.12 * own.norm()


def test_the_right_prior_is_trusted_and_gains(aided, unaided, psnr):
    assert (aided.method, aided.verdict.use, aided.warnings) == ("guided", "full", ())
    assert psnr(aided) > psnr(unaided) + 3


def test_a_prior_that_was_moved_and_stored_otherwise_does_as_well(scan, visits, aided, psnr):
    swap = np.array([[0, -1, 0, 180], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    truth = motion(15, "z", (20, 0, 0))
    stored = tr.Image(5 * visits.baseline.data.flip(1).mT, truth @ visits.baseline.affine @ swap)
    result = tr.reconstruct(scan, prior=stored)
    assert psnr(result) > psnr(aided) - 0.3
    assert np.allclose(result.transform[:3, :3], truth[:3, :3], atol=0.02)
    assert tr.evaluate(result.prior, visits.follow_up).nrmse < 0.1


def test_without_geometry_the_assumption_is_stated(scan, visits, aided, psnr):
    result = tr.reconstruct(tr.Scan(scan.kspace), prior=visits.baseline)
    assert "the scan has no geometry" in result.warnings[0]
    assert tr.evaluate(result.image, visits.follow_up.data[SLICE]).psnr > psnr(aided) - 0.5


@pytest.mark.parametrize(
    "spoil",
    [
        torch.rand_like,
        torch.zeros_like,
        torch.ones_like,
        lambda x: x.flip(2),
        lambda x: x.roll(3, 1),
    ],
    ids=["noise", "blank", "flat", "back to front", "shifted"],
)
def test_wrong_prior_is_no_worse_than_none(scan, visits, unaided, psnr, spoil):
    result = tr.reconstruct(scan, prior=spoil(visits.baseline.data[SLICE]), aligned=True)
    assert psnr(result) > psnr(unaided) - 0.1
    assert result.verdict.text in result.warnings


@pytest.mark.parametrize("fill", [torch.zeros, torch.rand])
def test_a_worthless_prior_survives_registration_and_changes_nothing(scan, unaided, fill):
    result = tr.reconstruct(scan, prior=tr.Image(fill(9, 40, 40), np.diag([5, 5, 5, 1])))
    assert (result.method, result.verdict.use) == ("adaptive", "none")
    assert torch.equal(result.image.data, unaided.image.data)


def test_another_contrast_guides_edges_only(scan, visits, unaided, psnr):
    t1 = visits.baseline.data[SLICE]
    result = tr.reconstruct(scan, prior=(t1 > 20) * (200 - t1).abs(), aligned=True)
    assert (result.verdict.use, result.settings["trust"]) == ("edges", 0)
    assert psnr(result) > psnr(unaided) + 0.5


def test_a_prior_of_half_the_slice_helps_there_and_does_no_harm_beyond(scan, visits, unaided):
    half = tr.Image(visits.baseline.data[:, :90], visits.baseline.affine)
    result = tr.reconstruct(scan, prior=half)
    for rows, gain in ((slice(0, 85), 2), (slice(95, None), -0.1)):
        truth = visits.follow_up.data[SLICE, rows]
        with_it, without = (tr.evaluate(r.image.data[:, rows], truth) for r in (result, unaided))
        assert with_it.psnr > without.psnr + gain
    assert not result.change_map.data[:, 95:].any()


def test_weight_is_chosen_for_l1_l2(scan, visits):
    good = tr.reconstruct(scan, prior=visits.baseline, aligned=True, method="l1-l2")
    bad = tr.reconstruct(scan, support=torch.rand(181, 217) < 0.2)
    assert good.settings["weight"] < 0.5
    assert bad.settings["weight"] == 1
    assert "support was not used" in bad.warnings[0]


def test_change_map_is_signed_and_in_units_of_its_noise(aided, visits):
    z = aided.change_map.data[0]
    assert z[121, 78] < -6  # The new lesion is dark,
    assert z[65, 148] > 6  # and the healed one was.
    assert 0.8 < z[visits.follow_up.data[12] > 30].abs().median() / 0.6745 < 1.3


def test_a_small_new_lesion_shows_and_a_vanished_one_does_not(visits):
    plain, before = visits.follow_up.data[SLICE], visits.baseline.data[SLICE]
    lesion = 0.3 * plain * disc((181, 217), (62, 100), 6)

    def shown(image, **how):
        result = tr.reconstruct(tr.simulate(image, lines=30, noise=0.005), **how)
        return (result.image.magnitude * lesion).sum() / lesion.square().sum()

    guided, tv = {"prior": before, "aligned": True}, {"method": "tv"}
    none = shown(plain, **guided)
    assert (
        shown(plain + lesion, **guided) - none
        > shown(plain + lesion, **tv) - shown(plain, **tv) - 0.05
    )
    assert shown(plain, prior=before + lesion, aligned=True) - none < 0.1


@pytest.mark.parametrize(
    "options", [{}, {"pattern": "spokes", "coils": 4}], ids=["one coil", "coils and spokes"]
)
def test_the_warp_takes_back_a_shift_of_under_a_voxel(visits, options):
    truth = visits.follow_up.data[12, ::2, ::2]
    shifted = torch.tensor(shift(truth.numpy(), (0.3, -0.2)))
    seen = []

    def spy(scan):
        seen.append(scan.prior[0, 0])
        return tr.solvers.Solution.direct(scan.zero_filled())

    tr.reconstruct(tr.simulate(truth, **options), prior=shifted, aligned=True, method=spy)
    before, after = (
        (truth * (truth * each).sum() / truth.square().sum() - each).norm() / each.norm()
        for each in (shifted, seen[0])
    )
    assert after < 0.75 * before


def test_another_patient_is_not_used(data):
    folder = data / "follow-up"
    follow_up = tr.read_image(folder / "patient01" / "followup.nii.gz")
    scan = tr.simulate(follow_up, lines=30, noise=0.005, slices=slice(27, 29))
    result = tr.reconstruct(scan, prior=tr.read_image(folder / "patient12" / "baseline.nii.gz"))
    assert (result.verdict.use, result.method) == ("none", "adaptive")


def test_high_trust_leaves_no_speckle_where_a_lesion_has_healed(visits):
    scan = tr.simulate(visits.follow_up, lines=20, noise=0.005, slices=SLICE)
    around = disc((181, 217), (0.36 * 181, 0.68 * 217), 16)
    results = (
        tr.reconstruct(scan, prior=visits.baseline, aligned=True, trust=t) for t in (0.4, 0.7)
    )
    usual, high = (
        (r.image.magnitude[0] - visits.follow_up.data[12])[around].norm() for r in results
    )
    assert high < 1.3 * usual
