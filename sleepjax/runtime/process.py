"""Settings of the whole process. No library call changes them but this one."""

import ctypes
import os
import platform

from sleepjax.core.files import local_cache, tune_buckets
from sleepjax.runtime import machine
from sleepjax.runtime.accelerators import count_gpus, has_tpu

# The options of glibc's mallopt.
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_MAX, _ARENA_MAX = -1, -2, -4, -8
_FFTS_DEADLOCK_IN = ("0.11.1", "0.11.2")


def tune_process() -> None:
    """Makes this process as fast as the command line, which calls this itself.

    - Compiled programs are kept in `~/.cache/sleepjax`, unless JAX's cache is set up already.
    - On a CPU, glibc keeps freed memory, in one arena for all threads. Training is then faster,
      most of all if this is called before JAX first computes, and the process seldom shrinks.
    - With JAX 0.11.1 and 0.11.2, XLA gets spare CPU threads, without which FFTs can deadlock.
    - `gs://` paths go through gcsfs without a cache of listings, and never through TensorFlow.

    With several hosts, call it after `join_hosts`.

    Example:
        >>> sleepjax.tune_process()
    """
    import jax

    if jax.__version__ in _FFTS_DEADLOCK_IN:
        _add_spare_threads()
    if not (count_gpus() or has_tpu()):
        keep_freed_memory()  # Before the next line starts XLA's threads.
    on_cpu = jax.default_backend() == "cpu"
    # On CPUs, in JAX 0.12, hosts that take a program from the cache deadlock in its collectives.
    if not (on_cpu and jax.process_count() > 1):
        _use_compilation_cache(on_cpu)
    if on_cpu:
        keep_freed_memory()
    tune_buckets()


def is_debugging() -> bool:
    """Returns whether JAX has been told to stop at a NaN or an infinity, or to run without jit."""
    import jax

    options = jax.config.values
    return options["jax_debug_nans"] or options["jax_debug_infs"] or options["jax_disable_jit"]


def _add_spare_threads() -> None:
    """Makes XLA's pool of CPU threads larger than the number of FFTs that may run at once.

    In these versions of JAX, an FFT blocks its thread until other threads of the same pool have
    computed its parts. Scoring runs a night on each of up to eight cores, with up to two FFTs each.
    """
    cores = len(machine.cores())
    threads = 1 if cores == 1 else max(cores, 2 * min(cores, 8) + 1)  # One thread never waits.
    os.environ["PJRT_NPROC"] = str(threads)


def keep_freed_memory() -> None:
    """XLA frees its buffers after every step. The kernel would zero them again page by page.

    Only glibc's first arena keeps a block of over 64 MB, so threads that start later get no other.
    """
    options = {_TRIM_THRESHOLD: 2**31 - 1, _TOP_PAD: 2**26, _MMAP_MAX: 0, _ARENA_MAX: 1}
    if platform.libc_ver()[0] == "glibc":
        for option, value in options.items():
            ctypes.CDLL(None).mallopt(option, value)


def return_freed_memory() -> None:
    """Once, and without changing a setting. XLA's threads cannot reuse what NumPy has freed."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def _use_compilation_cache(on_cpu: bool) -> None:
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    folder = local_cache() / "compiled"
    if on_cpu:
        # A program uses only as many cores as it was compiled on, and JAX's key does not say.
        folder /= f"{len(machine.cores())}-core"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
    # Only one process may write XLA's autotuning folder, and an array's tasks share this cache.
    if "JAX_PERSISTENT_CACHE_ENABLE_XLA_CACHES" not in os.environ:
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
