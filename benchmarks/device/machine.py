"""Describes the device and the software that the figures come from."""

import contextlib
import importlib.metadata
import os
import platform
from typing import Any

import jax

from sleepjax.core.errors import collect_warnings
from sleepjax.runtime import machine
from sleepjax.runtime.devices import warn_of_idle_accelerator

_PACKAGES = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy", "torch", "braindecode")
_SETTINGS = ("XLA_FLAGS", "JAX_DEFAULT_MATMUL_PRECISION", "SLEEPJAX_TUNE_FOR")


def describe() -> dict[str, Any]:
    device = jax.devices()[0]
    with collect_warnings() as warnings:
        warn_of_idle_accelerator()
    versions = {}
    for name in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return {
        "platform": device.platform,
        "device": device.device_kind,
        "device_bytes": (device.memory_stats() or {}).get("bytes_limit"),
        "host_bytes": machine.memory_bytes(),
        "cores": len(machine.cores()),
        "warnings": warnings,
        "python": platform.python_version(),
        "versions": versions,
        "environment": {name: os.environ[name] for name in _SETTINGS if name in os.environ},
    }
