"""What hardware a machine has, found without JAX."""

import os
import shutil
import subprocess
from pathlib import Path

from sleepjax.core.errors import SleepjaxError

PCI_DEVICES = Path("/sys/bus/pci/devices")
_GOOGLE = "0x1ae0"
# The PCI ids of the TPUs from v2 to v7. Google's disks and network cards have others.
_TPUS = ("0x0027", "0x0056", "0x005e", "0x0062", "0x0063", "0x006f", "0x0076")


def count_gpus() -> int:
    """The NVIDIA GPUs that this process may use."""
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        names = [name.strip() for name in visible.split(",")]
        return sum(name.isdecimal() or name.startswith(("GPU-", "MIG-")) for name in names)
    if not shutil.which("nvidia-smi"):
        return 0
    try:
        listed = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, timeout=30)
    except (OSError, subprocess.TimeoutExpired):
        return 0
    return sum(line.startswith("GPU ") for line in listed.stdout.splitlines())


def has_tpu() -> bool:
    return any(
        vendor.read_text().strip() == _GOOGLE
        and vendor.with_name("device").read_text().strip() in _TPUS
        for vendor in PCI_DEVICES.glob("*/vendor")
    )


def avoid_metadata_server() -> None:
    """Once it is installed, libtpu asks the cloud about its TPU even where there is none."""
    if not has_tpu():
        os.environ.setdefault("TPU_SKIP_MDS_QUERY", "1")


def share_of_gpus(place: int, processes: int) -> list[int] | None:
    """The GPUs for one of the processes on this machine. None if it has no GPU."""
    gpus = count_gpus()
    if not gpus:
        return None
    if gpus % processes:
        raise SleepjaxError(
            f"{processes} processes cannot share this machine's {gpus} GPUs evenly. Start a number "
            f"that divides {gpus}, or set JAX_PLATFORMS=cpu."
        )
    each = gpus // processes
    return list(range(place * each, (place + 1) * each))
