import io
import os
from contextlib import redirect_stdout
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hypothesis import settings

import torchrecon as tr
from torchrecon.cli import main
from torchrecon.io.images.sample import read_sample
from torchrecon.mri.simulation.follow_up import two_visits

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="run the device tests on a real GPU")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers(config):
    """Each process takes about 2 GB, and a GPU's tests need all of its memory."""
    return 0 if config.getoption("--gpu") else min(torch.get_num_threads(), 4)


def pytest_configure(config):
    """Most tests leave the device at `auto` and expect the CPU's bits, so they see no GPU."""
    if hasattr(config, "workerinput"):  # The other processes have the other cores.
        os.environ["OMP_NUM_THREADS"] = "1"
        torch.set_num_threads(1)
    if not config.getoption("--gpu"):
        os.environ["CUDA_VISIBLE_DEVICES"] = "-1"
    elif not torch.cuda.is_available():
        raise pytest.UsageError(
            "torch finds no CUDA device: check nvidia-smi, and that this torch suits the driver."
        )


def pytest_collection_modifyitems(config, items):
    checks = {"assert_device_clean", "assert_iterations_stay"}
    if config.getoption("--gpu"):
        items[:] = [
            item
            for item in items
            if "device" in item.fixturenames
            or item.path.parent.name == "devices"
            or checks.intersection(item.function.__code__.co_names)
        ]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def threads():
    """Sets torch's number of threads until the test ends."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def device(request):
    return torch.device("cuda" if request.config.getoption("--gpu") else "cpu")


@pytest.fixture(scope="session")
def data():
    """The folder of real scans."""
    if not os.environ.get("TORCHRECON_DATA"):
        pytest.skip("needs real scans: set TORCHRECON_DATA to their folder")
    return Path(os.environ["TORCHRECON_DATA"])


@pytest.fixture(scope="session")
def visits():
    """Two visits simulated from the sample: 24 slices of 181×217."""
    return two_visits(read_sample())


@pytest.fixture(scope="session")
def head():
    """Three small slices of a real head, 61×73, with a tilted affine."""
    affine = [[2.9, -0.5, 0, -90], [0.5, 2.9, 0, -120], [0, 0, 8, 10], [0, 0, 0, 1]]
    return tr.Image(read_sample().data[4::8, ::3, ::3], affine)


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The `folder` that `torchrecon demo` wrote, and what it `printed`."""
    folder = tmp_path_factory.mktemp("demo")
    with redirect_stdout(io.StringIO()) as printed:
        assert main(["demo", "-o", str(folder)]) == 0
    return SimpleNamespace(folder=folder, printed=printed.getvalue())


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder. `cli.refuses` gives the one line of an error."""
    monkeypatch.chdir(tmp_path)

    class Cli:
        def __call__(self, *arguments, status=0):
            words = [w for a in arguments for w in (a.split() if isinstance(a, str) else [str(a)])]
            returned = main(words)
            captured = capsys.readouterr()
            assert returned == status, captured.err
            return captured

        def refuses(self, *arguments):
            before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
            out, err = self(*arguments, status=2)
            assert out == ""
            assert len(err.splitlines()) == 1, err
            assert before == {p: p.read_bytes() for p in tmp_path.rglob("*") if p.is_file()}
            return err

    return Cli()
