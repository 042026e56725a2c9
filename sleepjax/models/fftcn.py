"""FFTCN: features from the raw signal and from its wavelet transform, fused and fed to a TCN.

Bao et al., "A Feature Fusion Model Based on Temporal Convolutional Network for Automatic Sleep
Staging Using Single-Channel EEG", IEEE Journal of Biomedical and Health Informatics 28(11),
6641-6652, 2024.

The model classifies 50 consecutive epochs of one EEG channel. Each branch is first pretrained
alone, on single epochs. Every convolution in a branch is followed by batch norm and ReLU. The
temporal convolutional network (TCN) is added by the config, as `model.context=tcn`.

The default config has 1,408,421 parameters. Shapes have the features last, and no batch axis.
"conv k" is a convolution with kernel size k.

                             EEG at 100 Hz   3000 × 1
                      ┌────────────┴──────────────────────┐
    raw branch                            wavelet branch
      conv 50, stride 25     119 × 128      Morlet transform, log power   30 × 3000
      max-pool 8, dropout     14 × 128      average, scale to [0, 1]      30 × 200 × 1
      3 × conv 7              14 × 128      2 × conv 3×3, max-pool        15 × 100 × 32
      max-pool 4, dropout      3 × 128      2 × conv 3×3, max-pool         7 × 50 × 48
      flatten                      384      2 × conv 3×3, max-pool         3 × 25 × 64
                      │                     2 × conv 3×3, max-pool         1 × 12 × 72
                      │                     2 × conv 3×3, max-pool         1 × 6 × 72
                      │                     flatten                                432
                      └────────────┬──────────────────────┘
                      concatenate, for 50 epochs            50 × 816
                      TCN with dilations 1, 2, 4, 8         50 × 128
                      dense                                 50 × 5   stage logits

Differences from the paper and its released code:

- The sizes are the paper's, which we know only from a secondary source. The released code has
  kernels of 8, maps of 60 columns and four wavelet blocks, as `fftcn:paper` does.
- The layers of the fifth wavelet block are our choice, as we found no description of them.
- The wavelet maps are computed inside the model, instead of in advance.

In the last phase, a pretrained branch learns at a reduced rate, and a branch without pretraining at
the full rate. docs/models/fftcn.md lists the differences in preprocessing and training.
"""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from sleepjax.core.labels import STAGES
from sleepjax.layers.basic import batch_norm, dense, min_max
from sleepjax.layers.conv_block import conv_block
from sleepjax.layers.device.sharding import on_each_shard
from sleepjax.layers.noise import Dropout
from sleepjax.layers.wavelet import map_scales
from sleepjax.models.network import Network, Outputs, Signals, StageHead, Task, Vectors


def wavelet_map(
    x: Signals, rate_hz: int, columns: int
) -> Float[Array, "epochs 30 columns channels"]:
    """Returns the log wavelet power of each epoch and channel, as an image scaled to [0, 1].

    The 30 rows are frequencies. The time axis is averaged down to `columns` columns.
    """
    size = x.shape[1] // columns

    def compress(real: Array, imaginary: Array) -> Array:
        power = jnp.log2(real**2 + imaginary**2 + 1e-10)[..., : size * columns]
        return power.reshape(*power.shape[:-1], columns, size) @ jnp.full(size, 1 / size)

    compressed = map_scales(compress, x.swapaxes(1, 2), rate_hz)
    return jnp.moveaxis(min_max(compressed, (-2, -1)), 1, -1)


class RawBranch(nn.Module):
    """FFTCN's 1D CNN, which maps the raw signal of each epoch to one feature vector."""

    width: int
    kernel: int
    dropout: float

    @nn.compact
    def __call__(self, x: Signals, train: bool) -> Vectors:
        x = conv_block(x, self.width, (50,), train, stride=25, pool=(8,))
        x = Dropout(self.dropout)(x, train)
        for pool in ((), (), (4,)):
            x = conv_block(x, self.width, (self.kernel,), train, padding=3, pool=pool)
        return Dropout(self.dropout)(x, train).reshape(len(x), -1)


class WaveletBranch(nn.Module):
    """FFTCN's 2D CNN, which maps the wavelet transform of each epoch to one feature vector."""

    rate_hz: int
    columns: int
    widths: tuple[int, ...]

    @nn.compact
    def __call__(self, x: Signals, train: bool) -> Vectors:
        x = on_each_shard(lambda x: wavelet_map(x, self.rate_hz, self.columns), x)
        for width in self.widths:
            x = conv_block(x, width, (3, 3), train, padding=1)
            # Once the image is down to one row, only its time axis is pooled.
            x = conv_block(x, width, (3, 3), train, padding=1, pool=(min(2, x.shape[1]), 2))
        return x.reshape(len(x), -1)


class BranchHead(nn.Module):
    """The stage classifier with which one branch of FFTCN is pretrained alone.

    It splits the features into groups of `width`, or uses them as one group if `width` is None.
    Each group passes through a dense layer, batch norm and ReLU, and the results are averaged.
    """

    width: int | None = None

    @nn.compact
    def __call__(self, x: Array, train: bool) -> Outputs:
        x = x.reshape(*x.shape[:-1], -1, self.width or x.shape[-1])
        return {"stage": nn.relu(batch_norm(dense(x, len(STAGES)), train)).mean(-2)}


def build(
    task: Task,
    raw_width: int,
    raw_kernel: int,
    raw_dropout: float,
    map_columns: int,
    map_widths: tuple[int, ...],
) -> Network:
    """Builds the encoder and the classifier of FFTCN from the fields of `config.model`.

    The temporal convolutional network (TCN) that FFTCN runs over consecutive epochs is added
    separately, by `model.context`. `task` supplies the sampling rate.

    Args:
        raw_width: The number of channels of each convolution in the raw branch.
        raw_kernel: The kernel size of the last three convolutions in the raw branch.
        raw_dropout: The dropout rate after each max-pooling in the raw branch.
        map_columns: The number of time steps to which the wavelet transform is averaged down.
        map_widths: The number of channels of each block in the wavelet branch.

    Returns:
        A `Network` with the branches "raw" and "wavelet", which can each be pretrained alone.
    """
    encoder = {
        "raw": RawBranch(raw_width, raw_kernel, raw_dropout),
        "wavelet": WaveletBranch(task.rate_hz, map_columns, map_widths),
    }
    pretext = {"raw": BranchHead(), "wavelet": BranchHead(map_widths[-1])}
    return Network(encoder, StageHead(), pretext, baseline="noise")
