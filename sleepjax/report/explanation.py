"""The picture of one explained epoch."""

from typing import Any

import numpy as np

from sleepjax.core.figures import BLUE, ORANGE, RED, figure, png
from sleepjax.core.labels import EPOCH_S


def explanation_picture(
    summary: dict[str, Any], signal: np.ndarray, values: np.ndarray, attention: np.ndarray | None
) -> bytes:
    """Each channel with its most important 5 % marked and its attribution below; then the rest."""
    channels, curves = summary["channels"], summary["kan"]["curves"]
    time_s = np.arange(len(signal)) * EPOCH_S / len(signal)
    blur = np.hanning(len(signal) // EPOCH_S // 2 + 2)  # Half a second.
    weight = np.stack([np.convolve(np.abs(v), blur / blur.sum(), "same") for v in values.T], axis=1)
    important = weight > np.percentile(weight, 95)
    with figure(10, 2.2 * len(channels) + 3) as drawn:
        halves: Any = drawn.subfigures(2, height_ratios=[2.2 * len(channels) + 0.8, 2.2])
        above, below = halves
        rows = above.subplots(
            2 * len(channels), sharex=True, height_ratios=[1.5, 1] * len(channels)
        )
        for i, label in enumerate(channels):
            trace, strip = rows[2 * i], rows[2 * i + 1]
            trace.plot(time_s, signal[:, i], color="0.15", linewidth=0.6)
            trace.plot(
                time_s, np.where(important[:, i], signal[:, i], np.nan), color=RED, linewidth=1.3
            )
            if attention is not None:
                extent = (0, EPOCH_S, *trace.get_ylim())
                trace.imshow(
                    attention[None], "Blues", extent=extent, aspect="auto", alpha=0.5, vmin=0
                )
            trace.set_ylabel(label[:16])
            strip.fill_between(
                time_s, values[:, i].clip(0), color=ORANGE, linewidth=0.3, label="For"
            )
            strip.fill_between(
                time_s, values[:, i].clip(None, 0), color=BLUE, linewidth=0.3, label="Against"
            )
            strip.set(
                ylabel="Attribution",
                ylim=1.05 * max(np.abs(values).max(), 1e-12) * np.array([-1, 1]),
            )
        rows[1].legend(ncols=2, loc="upper right", fontsize=8)
        legend = "Seconds. Red: the most important 5 %."
        if attention is not None:
            legend += " Blue shade: attention."
        rows[-1].set(xlim=(0, EPOCH_S), xlabel=legend)
        above.suptitle(
            "{recording:.40}, epoch {epoch}: {head} {target} (p = {probability:.2f}); {baseline} "
            "baseline, residual {residual:.1%}\n".format(**summary)
            + " ".join(summary["notes"]),
            size=9,
        )
        bands, *layers = below.subplots(
            1, 1 + len(curves), squeeze=False, width_ratios=[1.5] + [1] * len(curves)
        )[0]
        bands.barh(
            list(summary["bands"]),
            list(summary["bands"].values()),
            color=[ORANGE if v > 0 else BLUE for v in summary["bands"].values()],
        )
        bands.set_title("Attribution by band", size=9)
        for axes, (name, edges) in zip(layers, curves.items(), strict=True):
            axes.plot(summary["kan"]["x"], np.transpose(edges), linewidth=1)
            axes.set_title(f"{name.rpartition('/')[2]} edges", size=9)
        return png(drawn)
