# The public names of the package. Type checkers and editors read this file, and lazy_loader reads
# it when the package is imported. To make a name public, add a line here.

from . import layers as layers
from . import models as models
from .commands.adapt import adapt_model as adapt_model
from .commands.agreement import measure_agreement as measure_agreement
from .commands.compare import compare_runs as compare_runs
from .commands.convert import convert as convert
from .commands.evaluate import evaluate_model as evaluate_model
from .commands.explain import explain_epoch as explain_epoch
from .commands.export import export_model as export_model
from .commands.inspect import inspect_file as inspect_file
from .commands.score import score_recordings as score_recordings
from .commands.simulate import simulate_nights as simulate_nights
from .commands.stager import Stager as Stager
from .commands.stats import summarise_hypnograms as summarise_hypnograms
from .config.loading import load_config as load_config
from .core.defaults import base_config as base_config
from .core.errors import SleepjaxError as SleepjaxError
from .core.errors import SleepjaxWarning as SleepjaxWarning
from .datasets.cohorts import register_cohort as register_cohort
from .datasets.loading import load_dataset as load_dataset
from .evaluation.custom_metrics import register_metric as register_metric
from .experiment.assessment.recorded_run import record_fold as record_fold
from .experiment.planning.forecast import estimate_run as estimate_run
from .experiment.sweep.running import sweep as sweep
from .experiment.train import cross_validate as cross_validate
from .experiment.train import prepare_run as prepare_run
from .inference.custom_training import build_model as build_model
from .inference.custom_training import save_model as save_model
from .inference.saved_model import load_model as load_model
from .io.hypnograms import read_hypnogram as read_hypnogram
from .io.recordings import read_recording as read_recording
from .layers.context import register_context as register_context
from .models import register_model as register_model
from .runtime.hosts import join_hosts as join_hosts
from .runtime.process import tune_process as tune_process
from .training.augment import register_augmentation as register_augmentation
from .training.losses import register_loss as register_loss
from .training.optimizers import register_optimizer as register_optimizer
from .training.schedule import register_schedule as register_schedule

__version__: str
