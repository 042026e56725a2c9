"""The one trainer: folds, sampling, objectives, the sharded step, the loop and checkpoints."""
