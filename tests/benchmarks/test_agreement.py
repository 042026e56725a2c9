import pytest

from benchmarks.cases import CASES

pytest.importorskip("torch", reason="The baselines need PyTorch: make benchmarks")


@pytest.mark.parametrize("name", ["kaleep_tanh", "tasa", "fftcn"])
def test_our_network_equals_the_pytorch_one(name):
    from benchmarks.agreement import largest_difference

    assert largest_difference(CASES[name]) < 1e-3
