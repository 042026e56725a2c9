"""KAleep-Net, TASA and FFTCN at their released sizes, in plain PyTorch.

Each takes [batch, sequence, channels, samples] and gives logits by head.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.parametrizations import weight_norm


class ResidualKAN(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.slope = nn.Parameter(0.05 * torch.randn(width, 16))
        self.offset = nn.Parameter(torch.zeros(width, 16))
        self.mix = nn.Linear(16 * width, width, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        features = torch.tanh(x.transpose(1, 2).contiguous()[..., None] * self.slope + self.offset)
        return x + self.mix(features.flatten(2)).transpose(1, 2)


def _kan_branch(narrow: int, wide: int, kernel: int) -> nn.Module:
    def unit(inputs: int, outputs: int) -> list[nn.Module]:
        return [nn.Conv1d(inputs, outputs, kernel, padding="same"), nn.ReLU(), ResidualKAN(outputs)]

    first = [*unit(1, narrow), nn.MaxPool1d(2), nn.Dropout(0.25)]
    return nn.Sequential(*first, *unit(narrow, wide), *unit(wide, wide), nn.MaxPool1d(2))


class KAleep(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.fine, self.coarse = _kan_branch(64, 128, 3), _kan_branch(32, 64, 5)
        self.lstm = nn.LSTM(192, 128, 2, batch_first=True, dropout=0.3, bidirectional=True)
        self.query, self.key, self.value, self.output = (nn.Linear(256, 256) for _ in range(4))
        self.head = nn.Sequential(nn.Dropout(0.5), nn.Linear(256, 5))

    def forward(self, x: Tensor) -> dict[str, Tensor]:
        x = torch.cat([self.fine(x[:, 0]), self.coarse(x[:, 0])], dim=1).transpose(1, 2)
        x = functional.dropout(self.lstm(x)[0], 0.3, self.training)[:, None]
        x = functional.scaled_dot_product_attention(self.query(x), self.key(x), self.value(x))
        return {"stage": self.head(self.output(x).mean(2))}


class MaskedBlock(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.query, self.key, self.value, self.output = (nn.Linear(64, 64) for _ in range(4))
        self.feed = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 64))
        self.norm, self.dropout = nn.LayerNorm(64), nn.Dropout(0.1)

    def forward(self, x: Tensor, hidden: Tensor) -> Tensor:
        q, k, v = (
            f(x).unflatten(2, (4, 16)).transpose(1, 2) for f in (self.query, self.key, self.value)
        )
        weights = self.dropout(
            (q / 4 @ k.transpose(2, 3)).masked_fill(hidden, -math.inf).softmax(-1)
        )
        x = self.norm(x + self.output((weights @ v).transpose(1, 2).flatten(2)))
        return self.norm(x + self.feed(x))


def _normed(conv: nn.Conv1d | nn.Conv2d) -> list[nn.Module]:
    norm = nn.BatchNorm1d if isinstance(conv, nn.Conv1d) else nn.BatchNorm2d
    return [conv, norm(conv.out_channels), nn.ReLU(inplace=True)]


class TASA(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Sequential(
            *_normed(nn.Conv1d(3, 32, 15, 2, 7)), *_normed(nn.Conv1d(32, 64, 3, 2, 1))
        )
        self.blocks = nn.ModuleList(MaskedBlock() for _ in range(4))
        self.stage = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 5))
        self.transition = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 1))
        self.hidden = (torch.arange(750) - torch.arange(750)[:, None]).abs() > 64

    def forward(self, x: Tensor) -> dict[str, Tensor]:
        x = self.embed(x[:, 0]).transpose(1, 2)
        for block in self.blocks:
            x = block(x, self.hidden)
        x = x.mean(1, keepdim=True)
        return {"stage": self.stage(x), "transition": functional.pad(self.transition(x), (1, 0))}


class TemporalBlock(nn.Module):
    def __init__(self, inputs: int, dilation: int) -> None:
        super().__init__()
        convs = (
            nn.Conv1d(width, 128, 3, padding="same", dilation=dilation) for width in (inputs, 128)
        )
        self.main = nn.Sequential(
            *(m for c in convs for m in (weight_norm(c), nn.ReLU(), nn.Dropout(0.2)))
        )
        self.skip = nn.Identity() if inputs == 128 else nn.Conv1d(inputs, 128, 1)

    def forward(self, x: Tensor) -> Tensor:
        return torch.relu(self.skip(x) + self.main(x))


class FFTCN(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        layers = [*_normed(nn.Conv1d(1, 128, 50, 25)), nn.MaxPool1d(8), nn.Dropout(0.5)]
        for _ in range(3):
            layers += _normed(nn.Conv1d(128, 128, 8, padding=3))
        self.raw = nn.Sequential(*layers, nn.MaxPool1d(4), nn.Dropout(0.5))
        layers = []
        for inputs, width in ((1, 32), (32, 48), (48, 64), (64, 72)):
            layers += _normed(nn.Conv2d(inputs, width, 3, padding=1))
            layers += [*_normed(nn.Conv2d(width, width, 3, padding=1)), nn.MaxPool2d(2)]
        self.wavelet = nn.Sequential(*layers)
        self.tcn = nn.Sequential(*(TemporalBlock(128 if i else 472, 2**i) for i in range(4)))
        self.head = nn.Linear(128, 5)
        scales, omega = (
            0.02 * 2 ** (torch.arange(30)[:, None] / 4),
            2 * math.pi * torch.arange(3000) / 30,
        )
        bells = (
            torch.exp(-((scales * omega - 6) ** 2) / 2) * (omega > 0) * (torch.arange(3000) <= 1500)
        )
        self.wavelets = (
            math.pi**-0.25 * torch.sqrt(200 * math.pi * scales) * bells * (bells > 1e-12)
        )

    def maps(self, epochs: Tensor) -> Tensor:
        waves = torch.fft.ifft(torch.fft.fft(epochs) * self.wavelets)
        maps = functional.avg_pool1d(torch.log2(waves.real**2 + waves.imag**2 + 1e-10), 50)[:, None]
        low, high = maps.amin((2, 3), keepdim=True), maps.amax((2, 3), keepdim=True)
        return (maps - low) / (high - low)

    def forward(self, x: Tensor, maps: Tensor | None = None) -> dict[str, Tensor]:
        epochs = x.flatten(0, 1)
        branches = (self.raw(epochs), self.wavelet(self.maps(epochs) if maps is None else maps))
        features = torch.cat([branch.movedim(1, -1).flatten(1) for branch in branches], dim=1)
        mixed = self.tcn(features.unflatten(0, x.shape[:2]).transpose(1, 2))
        return {"stage": self.head(mixed.transpose(1, 2))}


BASELINES = {"kaleep": KAleep, "tasa": TASA, "fftcn": FFTCN}
