"""Joins the processes of a pod, on JAX's own distributed runtime."""

import os
import threading

import jax

from sleepjax.core.errors import SleepjaxError, say


def _in_cluster() -> bool:
    # The step's count, unlike the job's, is set only for processes that srun started together.
    slurm = int(os.environ.get("SLURM_STEP_NUM_TASKS") or 1) > 1
    return (
        slurm or "," in os.environ.get("TPU_WORKER_HOSTNAMES", "") or "SLEEPJAX_POD" in os.environ
    )


def connect(
    coordinator: str | None, processes: int | None, process_id: int | None, timeout_s: int
) -> int:
    """Call it before JAX computes anything. Returns the number of processes."""
    explicit = (coordinator, processes, process_id)
    if explicit == (None, None, None) and not _in_cluster():
        return 1
    complete = (
        coordinator
        and ":" in coordinator
        and 0 <= (-1 if process_id is None else process_id) < (processes or 0)
    )
    if not (complete or _in_cluster()) or timeout_s < 1:
        raise SleepjaxError(
            "Give --coordinator=HOST:PORT, --num-processes=N and --process-id (0 to N-1) together, "
            "and a --timeout above zero."
        )

    def give_up() -> None:
        say(
            f"Error: not every process reached {coordinator or 'the coordinator'} within "
            f"{timeout_s} s.\nCheck --coordinator and --num-processes, or raise --timeout."
        )
        os._exit(2)

    # At its own deadline JAX aborts the process, with a message that names no remedy.
    watchdog = threading.Timer(timeout_s, give_up)
    watchdog.daemon = True
    watchdog.start()
    say(
        f"Joining the other processes. If one falls silent for {timeout_s} s (--timeout), all stop."
    )
    loopback = bool(coordinator and coordinator.startswith(("127.", "localhost:")))
    try:
        jax.distributed.initialize(
            *explicit,
            initialization_timeout=timeout_s + 30,
            heartbeat_timeout_seconds=timeout_s,
            coordinator_bind_address=coordinator if loopback else None,
        )
    except (RuntimeError, ValueError) as error:
        raise SleepjaxError(
            f"The processes could not be joined: {error}\nCheck --coordinator."
        ) from error
    finally:
        watchdog.cancel()
    return jax.process_count()
