"""Recognises a recording under any name."""

import hashlib
from collections.abc import Iterable

import numpy as np

from sleepjax.signal.channels import Pick

_LEAST_TURNS = 100


def digests_of(picks: Iterable[Pick]) -> list[str]:
    """One for each channel, of where it rises. So a copy in another unit or format has the same."""
    found = []
    for pick in picks:
        samples = pick.channel.load()
        rises = samples[1:] > samples[:-1]
        # Two dead channels are alike without being one recording.
        if np.count_nonzero(rises[1:] != rises[:-1]) >= _LEAST_TURNS:
            found.append(hashlib.sha256(np.packbits(rises).data).hexdigest()[:16])
    return found
