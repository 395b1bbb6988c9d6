from pathlib import Path

import numpy as np
import pytest
import scipy.io

from torchrecon.io.delimited import read_numbers


@pytest.fixture
def truth(cli):
    """Writes a problem with three right-hand sides in several formats, and gives its answers."""
    random = np.random.default_rng(0)
    a, x = 40 * random.normal(size=(20, 40)), np.zeros((40, 3))
    x[[3, 17, 30]] = random.normal(size=(3, 3))
    np.save("A.npy", a)
    np.save("b.npy", a @ x[:, 0])
    np.savetxt("B.csv", a @ x, delimiter=",", header="first,second,third", comments="")
    scipy.io.savemat("all.mat", {"A": a, "b": a @ x[:, 0]})
    return x


@pytest.mark.parametrize("files", ["A.npy b.npy", "all.mat:A all.mat:b"])
def test_default_method_recovers_the_signal(cli, truth, files):
    out, err = cli("solve", files, "-o x.npy")
    assert (out, "warning" in err) == ("", False)
    np.testing.assert_allclose(np.load("x.npy"), truth[:, 0], atol=1e-4)


def test_columns_are_a_batch(cli, truth):
    cli("solve A.npy B.csv -o x.csv")
    np.testing.assert_allclose(read_numbers(Path("x.csv")), truth, atol=1e-4)
