"""ECG-SleepNet: a feature-imitating network and an N1 detector, joined by a KAN classifier.

Aghaomidi and Wang, "ECG-SleepNet: Deep Learning-Based Comprehensive Sleep Stage Classification
Using ECG Signals", arXiv:2412.01929, 2024.

The model classifies one 30 s epoch of one ECG channel. It is trained in three phases:

1. The branch "moments" learns to estimate the skewness and the kurtosis of synthetic signals.
2. The branch "n1" learns to tell N1 from the other stages.
3. Both branches and a Kolmogorov-Arnold (KAN) classifier learn the five stages.

The default config has 4,235,365 parameters. Shapes have the features last, and no batch axis:

                             ECG at 100 Hz   3000 × 1
                      ┌────────────┴──────────────────────┐
    branch "moments"                      branch "n1"
      scale to [0, 1]       3000 × 1        six windows              6 × 512
      conv block            1500 × 16       synchrosqueezed STFT     6 × 256 × 512
      conv block             750 × 32       scale, halve the size    6 × 128 × 256 × 1
      conv block             375 × 64       ResUNet++ encoder        6 × 16 × 32 × 256
      conv block             187 × 128      mean of each image       6 × 256
      conv block              93 × 256      BiLSTM, last states          128
      liquid layer (LTC)           128      dropout                      128
      dense, ReLU                   64                    │
                      └────────────┬──────────────────────┘
                      concatenate, dropout                 192
                      KAN 64, KAN 32, KAN 5                  5   stage logits

A conv block is a convolution of size 3, ReLU, batch norm and max-pooling by 2.

Differences from the paper and its released code:

- The layers are those that the paper describes. The released code has a GRU, a plain STFT and an
  MLP instead (`model.recurrent=gru`, `model.transform=stft`, `model.head=mlp`).
- The branch "moments" keeps its first dense layer after pretraining, as in the released code. The
  paper removes it (`model.moments_dense=false`).
- The L2 penalty on the BiLSTM's input kernels comes from the released code, not from the paper.
- The authors' KAN layer multiplies an edge's SiLU and spline terms by one learned factor. Ours
  starts from the same distribution of functions, but then learns the two terms separately.
- The liquid layer has the sizes of the authors' wiring, but other random connections.

This network does not generalise to new subjects in our runs. docs/models/ecg_sleepnet.md explains
why, and lists the differences in preprocessing and training.
"""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sleepjax.core.errors import check_choice
from sleepjax.core.labels import STAGES
from sleepjax.layers import KAN, LTC, BiLSTM, stft, synchrosqueeze
from sleepjax.layers.basic import batch_norm, conv, dense, max_pool, min_max
from sleepjax.layers.device.sharding import on_each_shard
from sleepjax.layers.noise import Dropout
from sleepjax.layers.recurrent import GRU
from sleepjax.layers.resunet import ResUNetEncoder
from sleepjax.models.network import Network, Outputs, Signals, Task, Vectors

WINDOWS, WINDOW_SAMPLES, OVERLAP = 6, 512, 17
TRANSFORMS = {"sst": synchrosqueeze, "stft": stft}


def window_maps(
    x: Signals, transform: str, size: int, hop: int
) -> Float[Array, "epochs*6 rows columns channels"]:
    """Returns time-frequency images of six overlapping windows of each epoch.

    An image is the magnitude of the transform ("sst" or "stft", with this window `size` and `hop`).
    It is scaled to [0, 1], and averaged down to half its height and half its width.
    """
    at = np.arange(WINDOWS)[:, None] * (WINDOW_SAMPLES - OVERLAP) + np.arange(WINDOW_SAMPLES)
    windows = x[:, at].reshape(-1, WINDOW_SAMPLES, x.shape[-1]).swapaxes(1, 2)
    maps = min_max(jnp.abs(TRANSFORMS[transform](windows, size, hop)[..., :-1, :]), (-2, -1))
    halved = maps.reshape(*maps.shape[:2], size // 4, 2, -1, 2).mean((3, 5))
    return jnp.moveaxis(halved, 1, -1)


class FeatureImitator(nn.Module):
    """ECG-SleepNet's branch that is pretrained to estimate a signal's skewness and kurtosis.

    It is a 1D CNN followed by a recurrent layer, and maps each epoch to one feature vector.
    """

    widths: tuple[int, ...]
    pools: tuple[int, ...]
    recurrent: str
    recurrent_width: int
    momentum: float
    ends_in_dense: bool

    @nn.compact
    def __call__(self, x: Signals, train: bool) -> Vectors:
        x = min_max(x, (1,))
        for width, pool in zip(self.widths, self.pools, strict=True):
            x = nn.relu(conv(x, width, (3,), keras=True))
            x = max_pool(batch_norm(x, train, self.momentum, 1e-3), pool)
        size = self.recurrent_width
        x = LTC(2 * size, size)(x) if self.recurrent == "ltc" else GRU(size)(x)
        return nn.relu(dense(x, 64, keras=True)) if self.ends_in_dense else x


class MomentHeads(nn.Module):
    """The head that predicts skewness and kurtosis while `FeatureImitator` is pretrained.

    `starts_with_dense` is set if the first dense layer belongs to this head instead of to the
    branch.
    """

    dropout: float
    starts_with_dense: bool

    @nn.compact
    def __call__(self, x: Array, train: bool) -> Outputs:
        drop = Dropout(self.dropout)
        if self.starts_with_dense:
            x = nn.relu(dense(x, 64, keras=True))
        x = drop(nn.relu(dense(drop(x, train), 32, keras=True)), train)
        moments = [dense(nn.relu(dense(x, 16, keras=True)), 1, keras=True) for _ in range(2)]
        return {"moments": jnp.concatenate(moments, axis=-1)}


class N1Detector(nn.Module):
    """ECG-SleepNet's branch that is pretrained to tell N1 from the other sleep stages.

    It encodes six time-frequency images of each epoch with ResUNet++, and combines them into one
    feature vector with a BiLSTM. It also adds an L2 penalty on the BiLSTM's input kernels to the
    loss.
    """

    transform: str
    fft_size: int
    hop: int
    widths: tuple[int, ...]
    lstm_width: int
    momentum: float
    dropout: float

    @nn.compact
    def __call__(self, x: Signals, train: bool) -> Vectors:
        maps = on_each_shard(lambda x: window_maps(x, self.transform, self.fft_size, self.hop), x)
        windows = ResUNetEncoder(self.widths, self.momentum)(maps, train).mean((1, 2))
        lstm = BiLSTM(self.lstm_width, keras=True, fast_gradient=True)
        forward, backward = jnp.split(lstm(windows.reshape(len(x), WINDOWS, -1)), 2, axis=-1)
        kernels = [lstm.variables["params"][f"{way}_kernel"] for way in ("forward", "backward")]
        self.sow("penalties", "kernels", 1e-4 * jnp.sum(jnp.stack(kernels) ** 2, dtype=jnp.float32))
        return Dropout(self.dropout)(jnp.concatenate([forward[:, -1], backward[:, 0]], -1), train)


class N1Head(nn.Module):
    """The MLP that predicts whether an epoch is N1 while `N1Detector` is pretrained."""

    dropout: float

    @nn.compact
    def __call__(self, x: Array, train: bool) -> Outputs:
        x = Dropout(self.dropout)(nn.relu(dense(x, 128, keras=True)), train)
        return {"n1": dense(nn.relu(dense(x, 32, keras=True)), 2, keras=True)}


class Classifier(nn.Module):
    """ECG-SleepNet's stage classifier: three KAN layers if `kind` is "kan", or else an MLP."""

    kind: str
    dropout: float

    @nn.compact
    def __call__(self, x: Array, train: bool) -> Outputs:
        x = Dropout(self.dropout)(x, train)
        for i, width in enumerate((64, 32, len(STAGES))):
            if self.kind == "kan":
                x = KAN(width, learn_grid=False, use_bias=True, fast_gradient=True, keras=True)(x)
            else:
                x = dense(nn.relu(x) if i else x, width, keras=True)
        return {"stage": x}


def build(
    task: Task,
    conv_widths: tuple[int, ...],
    pools: tuple[int, ...],
    recurrent: str,
    recurrent_width: int,
    transform: str,
    fft_size: int,
    hop: int,
    map_widths: tuple[int, ...],
    lstm_width: int,
    head: str,
    norm_momentum: float,
    dropout: float,
    moments_dense: bool = True,
) -> Network:
    """Builds ECG-SleepNet from the fields of `config.model`.

    `task` supplies the sampling rate, which must be 100 Hz.

    Args:
        conv_widths: The number of channels of each convolution in the branch `moments`.
        pools: The size of the max-pooling after each convolution in the branch `moments`.
        recurrent: The recurrent layer of the branch `moments`: `ltc`, or the released code's `gru`.
        recurrent_width: The number of outputs of the recurrent layer.
        transform: The transform of the branch `n1`: `sst`, or the released code's `stft`.
        fft_size: The number of samples in a window of the transform.
        hop: The number of samples from one window of the transform to the next.
        map_widths: The number of channels of each ResUNet++ block in the branch `n1`.
        lstm_width: The number of hidden units in each direction of the BiLSTM in the branch `n1`.
        head: The stage classifier: `kan`, or the released code's `mlp`.
        norm_momentum: The momentum of the running statistics in batch normalisation.
        dropout: The dropout rate after the BiLSTM and in the heads.
        moments_dense: Whether the branch `moments` keeps its first dense layer after pretraining.

    Returns:
        A `Network` with the branches "moments" and "n1", which can each be pretrained alone.
    """
    check_choice("model.recurrent", recurrent, ("ltc", "gru"))
    check_choice("model.transform", transform, TRANSFORMS)
    check_choice("model.head", head, ("kan", "mlp"))
    task.require_rate(100, "ECG-SleepNet")  # The six windows are laid out for 3000 samples.
    imitator = FeatureImitator(
        conv_widths, pools, recurrent, recurrent_width, norm_momentum, moments_dense
    )
    detector = N1Detector(transform, fft_size, hop, map_widths, lstm_width, norm_momentum, dropout)
    encoder = {"moments": imitator, "n1": detector}
    pretext = {"moments": MomentHeads(dropout, not moments_dense), "n1": N1Head(dropout)}
    return Network(encoder, Classifier(head, dropout), pretext, baseline="noise")
