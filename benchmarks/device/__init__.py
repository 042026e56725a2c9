"""Checks and times sleepjax on the device that JAX finds: python -m benchmarks.device."""
