"""A temporal convolutional network that looks both ways."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sleepjax.layers.basic import dense, torch_init
from sleepjax.layers.noise import Dropout


class _NormedConv(nn.Module):
    """A dilated convolution of size 3 whose kernel is a gain times a direction."""

    features: int
    dilation: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        start = torch_init(3 * x.shape[-1])
        direction = self.param("direction", start, (3 * x.shape[-1], self.features))
        norm = jnp.linalg.norm(direction, axis=0)
        gain = self.param("gain", lambda _: norm)
        # On a few dozen epochs, one product over the three taps beats a dilated convolution.
        padded = jnp.pad(x.astype(gain.dtype), [(0, 0), (self.dilation, self.dilation), (0, 0)])
        taps = [padded[:, i * self.dilation :][:, : x.shape[1]] for i in range(3)]
        product = jnp.concatenate(taps, axis=-1) @ direction
        return product * (gain / norm) + self.param("bias", start, (self.features,))


class TCN(nn.Module):
    """Residual blocks at dilations 1, 2, 4, ...: it reaches 2·(2^blocks - 1) steps to either side.

    Steps that are not `valid` read as zeros in every layer, exactly as the padding does.
    """

    features: int = 128
    blocks: int = 4
    dropout: float = 0.2

    @nn.compact
    def __call__(
        self,
        x: Float[Array, "batch time inputs"],
        valid: Bool[Array, "batch time"],
        train: bool = False,
    ) -> Float[Array, "batch time features"]:
        for block in range(self.blocks):
            y = x
            for _ in range(2):
                y = _NormedConv(self.features, 2**block)(jnp.where(valid[..., None], y, 0))
                y = Dropout(self.dropout)(nn.relu(y), train)
            if x.shape[-1] != self.features:
                x = dense(x, self.features, kernel_init=nn.initializers.normal(0.01))
            x = nn.relu(x + y)
        return x
