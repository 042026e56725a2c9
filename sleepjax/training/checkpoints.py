"""A phase's newest checkpoint. All hosts write it together, and it appears whole or not at all."""

import dataclasses
import logging
from typing import Any

import jax
import orbax.checkpoint as ocp
from etils import epath

from sleepjax.core.errors import SleepjaxError
from sleepjax.training.progress import Progress


class Checkpoints:
    def __init__(self, folder: epath.Path) -> None:
        logging.getLogger("absl").setLevel(logging.ERROR)
        self._folder = folder
        options = ocp.CheckpointManagerOptions(
            max_to_keep=1, cleanup_tmp_directories=True, enable_async_checkpointing=False
        )
        self._manager = ocp.CheckpointManager(folder, options=options)

    def save(self, arrays: Any, progress: Progress) -> None:
        if progress.step == self._manager.latest_step():
            return
        parts = ocp.args.Composite(
            arrays=ocp.args.StandardSave(jax.tree.leaves(arrays)),
            progress=ocp.args.JsonSave(dataclasses.asdict(progress)),
        )
        try:
            self._manager.save(progress.step, args=parts, force=True)
        except ValueError as error:  # TensorStore reports a failed write as this.
            if "Gloo" in str(error):
                raise  # Not the disk, but another host.
            full = "No space left" in str(error) or "ENOSPC" in str(error)
            cause = "the disk is full" if full else str(error).splitlines()[0][:200]
            raise SleepjaxError(
                f"A checkpoint could not be written to {self._folder}: {cause}.\n"
                "Make room, then run the same command again to resume."
            ) from error

    def restore(self, like: Any) -> tuple[Any, Progress] | None:
        """Onto the devices of `like`, however many wrote it."""
        step = self._manager.latest_step()
        if step is None:
            return None
        leaves, structure = jax.tree.flatten(like)
        parts = ocp.args.Composite(
            arrays=ocp.args.StandardRestore(leaves), progress=ocp.args.JsonRestore()
        )
        try:
            restored = self._manager.restore(step, args=parts)
            arrays = jax.tree.unflatten(structure, restored["arrays"])
            return arrays, Progress(**restored["progress"])
        except Exception as error:
            raise SleepjaxError(
                f"The checkpoint in {self._folder} is damaged. Delete that folder to train this "
                "phase again."
            ) from error

    def close(self) -> None:
        self._manager.close()
