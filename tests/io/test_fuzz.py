"""Damaged files give a result or one line of `InputError`, and print nothing.

FUZZ_ROUNDS=600 makes a thorough run of it.
"""

import os
import re

import h5py
import numpy as np
import pytest

import torchrecon as tr
from tests.io import writers
from tests.io.writers import acquisition, mrd_header, noise
from torchrecon.io.description import describe

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "20"))
EXTREMES = (0, 1, -1, 2, 7, 255, 65535, 2**31, 2**63, 1e-30, 1e30, float("nan"), float("inf"))
K = noise(2, 8, 6)

pytestmark = pytest.mark.filterwarnings("error")


def pick(rng, options):
    return options[rng.integers(len(options))]


def damage(content, rng, first=0):
    """A cut, a number in the text replaced, or a few bytes overwritten after `first`."""
    numbers = list(re.finditer(rb"(?<=[ >(\n])\d+(\.\d+)?", content))
    if (way := rng.integers(4)) == 0:
        return content[: rng.integers(len(content))]
    if way == 1 and numbers:
        old = pick(rng, numbers)
        return content[: old.start()] + str(pick(rng, EXTREMES)).encode() + content[old.end() :]
    changed = bytearray(content)
    for at in rng.integers(first, len(content), rng.integers(1, 8)):
        changed[at] = pick(rng, (0, 1, 127, 255, rng.integers(256)))
    return bytes(changed)


@pytest.fixture
def survives(capfd):
    def survives(path, spoil):
        refused = 0
        for seed in range(ROUNDS):
            spoil(np.random.default_rng(seed))
            try:
                describe(path)
            except tr.InputError as error:
                refused += 1
                assert len(str(error).splitlines()) == 1, seed
                assert path.stem in str(error), seed
            assert capfd.readouterr() == ("", ""), seed
        assert refused

    return survives


def twix(path):
    blocks = [
        writers.twix_block(K[..., y], Lin=y, Eco=echo, centre=(3, 0))
        for echo, y in np.ndindex(2, 6)
    ]
    blocks += [writers.twix_block(K[..., 0], flag) for flag in ("NOISEADJSCAN", "PATREFSCAN")]
    writers.save_twix(path, writers.twix_measurement(blocks, 4, 6))


@pytest.mark.parametrize(
    ("name", "write", "first"),
    [
        ("spoilt.npy", lambda path: np.save(path, K[None, :, :3, :3]), 0),
        ("spoilt.npz", lambda path: np.savez_compressed(path, k=K[0], m=K[1].real), 0),
        ("spoilt.hdr", lambda path: tr.write_image(K, path, complex=True), 0),
        ("spoilt.nii", lambda path: tr.write_image(K[:, :2, :2], path), 0),
        ("spoilt.nii.gz", lambda path: tr.write_image(K, path), 0),
        ("spoilt.png", lambda path: tr.write_image(K, path), 0),
        ("spoilt.dcm", lambda path: writers.save_dicom(path, abs(K[0])), 128),
        ("spoilt.dat", twix, 10240),
    ],
)
def test_damaged_bytes(tmp_path, survives, name, write, first):
    write(path := tmp_path / name)
    content = path.read_bytes()
    survives(path, lambda rng: path.write_bytes(damage(content, rng, first)))


@pytest.mark.parametrize(("kind", "depth"), [("cartesian", 1), ("cartesian", 2), ("radial", 1)])
def test_ismrmrd_with_wrong_headers(tmp_path, survives, kind, depth):
    header = mrd_header((8, 6, depth), kind=kind)
    made = [acquisition(K[..., y], y, z, path=K[..., y].real.T) for y, z in np.ndindex(6, depth)]
    made += [acquisition(K[..., 0], flags=[flag]) for flag in (19, 20)]
    path = writers.save_mrd(tmp_path / "spoilt.h5", header, made)
    with h5py.File(path) as file:
        original = file["dataset/data"][:]

    def spoil(rng):
        records, text = original.copy(), header.encode()
        if rng.integers(3) == 0:
            text = damage(text, rng).replace(b"\0", b" ")
        else:
            part = pick(rng, [records["head"], records["head"], records["head"]["idx"]])
            some = pick(rng, [slice(None), rng.integers(len(records))])
            with np.errstate(all="ignore"):
                part[pick(rng, part.dtype.names)][some] = np.array(pick(rng, EXTREMES))
        with h5py.File(path, "w") as file:
            file["dataset/data"], file["dataset/xml"] = records, [text]

    survives(path, spoil)


@pytest.mark.parametrize("name", ["spoilt.h5", "spoilt.mat"])
def test_hdf5_with_wrong_contents(tmp_path, survives, name):
    datasets = ["kspace", "mask", "affine", "trajectory", "maps", "noise_samples", "calibration"]
    attributes = ["format_version", "size", "volumes", "repeats", "simulated", "warnings"]
    values = [
        *EXTREMES,
        "text",
        [],
        [3, 3],
        [1, 2, 3],
        np.eye(4),
        K,
        K[0],
        K.real,
        noise(8, 6, 2).real,
    ]

    def spoil(rng):
        with h5py.File(tmp_path / name, "w") as file:
            header = damage(mrd_header((8, 6, 1)).encode(), rng).replace(b"\0", b" ")
            extra = {"ismrmrd_header": header} if rng.integers(4) == 0 else {}
            file.update({"kspace": K, pick(rng, datasets): pick(rng, values)} | extra)
            if rng.integers(2):
                file.attrs[pick(rng, attributes)] = pick(rng, values)

    survives(tmp_path / name, spoil)
