import jax
import numpy as np
import pytest
from scipy import signal
from sklearn.metrics import cohen_kappa_score

import sleepjax
from sleepjax.layers.context import CONTEXTS
from sleepjax.layers.device.folded import folded_conv
from sleepjax.layers.recurrent import LSTM
from sleepjax.signal import spectrum

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(("size", "fold", "repeat"), [(9, 4, 1), (5, 1, 1), (2, 8, 2), (1, 2, 1)])
def test_a_folded_convolution_is_the_plain_one(size, fold, repeat):
    x, kernel = RNG.normal(size=(2, 24, 3)).astype("f4"), RNG.normal(size=(size, 3, 2)).astype("f4")
    layout = ("NWC", "WIO", "NWC")
    plain = jax.lax.conv_general_dilated(
        x.repeat(repeat, 1), kernel, (1,), "SAME", None, None, layout
    )
    np.testing.assert_allclose(
        folded_conv(x, kernel, fold, repeat).reshape(plain.shape), plain, atol=1e-5
    )


def test_the_causal_context_sees_earlier_epochs_alone():
    context, valid = (
        CONTEXTS["causal"](8, context_layers=2, context_dropout=0.0),
        np.ones((1, 6), bool),
    )
    x = RNG.normal(size=(1, 6, 4)).astype("f4")
    variables = context.init(jax.random.key(0), x, valid, False)
    changed = x + (np.arange(6) == 3)[:, None] * RNG.normal(size=4).astype("f4")
    before, after = (context.apply(variables, each, valid, False)[0] for each in (x, changed))
    assert (np.abs(before - after).max(axis=1) > 1e-6).tolist() == [False] * 3 + [True] * 3


def test_the_lstm_is_pytorchs():
    torch = pytest.importorskip("torch", reason="PyTorch comes with the extra `benchmarks`.")
    theirs, x = torch.nn.LSTM(3, 4, batch_first=True), RNG.normal(size=(2, 7, 3)).astype("f4")
    into, own, *biases = (each.detach().numpy() for each in theirs.parameters())
    params = {"Dense_0": {"kernel": into.T, "bias": sum(biases)}, "recurrent": own.T}
    ours = LSTM(4).apply({"params": params}, x, np.ones((2, 7), bool))
    np.testing.assert_allclose(ours, theirs(torch.tensor(x))[0].detach(), atol=1e-5)


def test_seqsleepnet_gives_the_outputs_of_scipy_and_pytorchs_own_layers(real):
    torch = pytest.importorskip("torch", reason="PyTorch comes with the extra `benchmarks`.")
    from sleepjax.io.torch_state import TorchFile, entries_of

    file = real / "seqsleepnet/eeg.ckpt"
    content = TorchFile(file.read_bytes())
    tensors = content.tensors(entries_of(content.saved["state_dict"]))
    stored = {k.split(".", 2)[-1]: torch.tensor(v) for k, v in tensors.items()}

    def layer(module, prefix):
        own = {name: stored[f"{prefix}.{name}"] for name in module.state_dict()}
        module.load_state_dict(own)
        return module

    x = RNG.normal(size=(21, 3000)).cumsum(axis=1).astype("f4") / 20
    power = signal.spectrogram(x.astype(float), 100, "hamming", 200, 100, 256)[2].swapaxes(1, 2)
    y = torch.tensor((20 * np.log10(power) - spectrum.MEAN_DB) / spectrum.SD_DB).float()
    both = {"batch_first": True, "bidirectional": True}
    y = y @ (stored["F2_filtbank.W"].sigmoid() * stored["F2_filtbank.S"])
    y = layer(torch.nn.LSTM(32, 64, **both), "F2_birnn")(y)[0]
    weights, bias, vector = (stored[f"F2_attention.{name}_omega"] for name in "Wbu")
    y = (((y @ weights + bias).tanh() @ vector).softmax(1)[..., None] * y).sum(1)
    y = layer(torch.nn.GRU(128, 64, **both), "LSTM")(y[None])[0]
    theirs = layer(torch.nn.Linear(128, 5), "clf")(y).detach()

    network, variables = sleepjax.load_model(file)
    ours = jax.jit(network.apply)(variables, x[None, ..., None], np.ones((1, 21), bool))["stage"]
    np.testing.assert_allclose(ours, theirs, atol=1e-4)
    # PyTorch stores a second bias for each of the LSTM's gates.
    assert sum(leaf.size for leaf in jax.tree.leaves(variables)) + 2 * 4 * 64 == 137_733


def test_seqsleepnet_stages_two_real_nights_at_any_gain_and_in_naps(real, downloaded):
    stager, whole, naps = sleepjax.Stager("seqsleepnet"), [], []
    for file in sorted((real / "ucddb/nights").glob("*.edf")):
        night = sleepjax.read_recording(file)
        eeg = night.samples(night.channels[0]).reshape(-1, 3840)
        truth = sleepjax.read_hypnogram(file.with_suffix(".tsv")).stages

        def stages(epochs):
            return stager.score(epochs.ravel(), rate_hz=128, unit="a.u.").stages

        whole.append(np.stack([truth, stages(eeg)]))
        pieces = [stages(eeg[first : first + 60]) for first in range(0, len(eeg), 60)]
        naps.append(np.stack([truth, np.concatenate(pieces)]))
    assert all(np.mean(stages(gain * eeg) == whole[-1][1]) > 0.998 for gain in (0.01, 100))
    for pairs, least in ((np.hstack(whole), 0.84), (np.hstack(naps), 0.81)):
        assert cohen_kappa_score(*pairs[:, pairs[0] >= 0]) >= least


def test_a_default_that_lacks_one_file_stops_and_offers_the_others(downloaded, lab, cli, tmp_path):
    (tmp_path / "downloaded/without_sleep_edf.tar").unlink()
    code, _, said = cli("score", lab / "p0.edf", "--no-reports", "--out", tmp_path / "out")
    assert code == 2 and "--model=nightjar --model=seqsleepnet" in said
