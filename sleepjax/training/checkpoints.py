"""A phase's newest checkpoint. All hosts write it together, and it appears whole or not at all."""

import dataclasses
from typing import Any, NamedTuple

import jax
import optax
import orbax.checkpoint as ocp
from etils import epath

from sleepjax.core.errors import SleepjaxError, quiet_absl
from sleepjax.models.variables import Variables
from sleepjax.runtime.devices import Devices
from sleepjax.training.history import History
from sleepjax.training.step import Learner, TrainState


class Snapshot(NamedTuple):
    """All that a phase goes on from. `best` are the weights to keep so far."""

    state: TrainState
    best: Variables
    history: History


def _in_stored_order(state: TrainState, best: Variables) -> tuple[Any, ...]:
    """Leaves are stored by position, so this order is part of the format."""
    return best, state.average, state.batch_stats, state.optimizer, state.params


class Checkpoints:
    def __init__(self, folder: epath.Path, learner: Learner, devices: Devices) -> None:
        self._folder, self._learner, self._devices = folder, learner, devices
        options = ocp.CheckpointManagerOptions(
            max_to_keep=1, cleanup_tmp_directories=True, enable_async_checkpointing=False
        )
        with quiet_absl():
            self._manager = ocp.CheckpointManager(folder, options=options)

    def save(self, snapshot: Snapshot) -> None:
        state, best, history = snapshot
        parts = ocp.args.Composite(
            arrays=ocp.args.StandardSave(jax.tree.leaves(_in_stored_order(state, best))),
            progress=ocp.args.JsonSave(dataclasses.asdict(history)),
        )
        try:
            with quiet_absl():
                self._manager.save(history.step, args=parts, force=True)
        except ValueError as error:  # TensorStore reports a failed write as this.
            if "Gloo" in str(error):
                raise  # Not the disk, but another host.
            full = "No space left" in str(error) or "ENOSPC" in str(error)
            cause = "the disk is full" if full else str(error).splitlines()[0][:200]
            raise SleepjaxError(
                f"A checkpoint could not be written to {self._folder}: {cause}.\n"
                "Make room, then run the same command again to resume."
            ) from error

    def restore_or_start(self, variables: Variables) -> Snapshot:
        """On this run's devices, however many wrote the checkpoint."""
        state, best = self._devices.replicate((self._learner.start(variables), variables))
        if self._manager.latest_step() is None:
            return Snapshot(state, best, History())
        try:
            return self._restore(state, best)
        except Exception:
            try:
                return self._restore_with_other_parts(state, best)
            except Exception as error:
                raise SleepjaxError(
                    f"The checkpoint in {self._folder} is damaged. Delete that folder to train "
                    "this phase again."
                ) from error

    def close(self) -> None:
        with quiet_absl():
            self._manager.close()

    def _restore(self, state: TrainState, best: Variables) -> Snapshot:
        leaves, structure = jax.tree.flatten(_in_stored_order(state, best))
        parts = ocp.args.Composite(
            arrays=ocp.args.StandardRestore(leaves), progress=ocp.args.JsonRestore()
        )
        with quiet_absl():
            restored = self._manager.restore(self._manager.latest_step(), args=parts)
        stored = jax.tree.unflatten(structure, restored["arrays"])
        best, average, batch_stats, optimizer, params = stored
        state = TrainState(params, batch_stats, optimizer, average)
        return Snapshot(state, best, History(**restored["progress"]))

    def _restore_with_other_parts(self, state: TrainState, best: Variables) -> Snapshot:
        """For a checkpoint from before `accumulate` was raised from 1, or lowered to it.

        Accumulation wraps the optimiser's state, and the wrapping is empty between two batches.
        """
        accumulates = isinstance(state.optimizer, optax.MultiStepsState)
        phase = dataclasses.replace(self._learner.phase, accumulate=1 if accumulates else 2)
        other = dataclasses.replace(self._learner, phase=phase).start(best)
        stored = self._restore(self._devices.replicate(other), best)
        if accumulates:
            optimizer = state.optimizer._replace(inner_opt_state=stored.state.optimizer)
        else:
            optimizer = stored.state.optimizer.inner_opt_state
        return stored._replace(state=stored.state.replace(optimizer=optimizer))
