import gc
import os
import socket
import subprocess
from importlib.metadata import distributions, version

import pytest
from hypothesis import HealthCheck, settings

from sleepjax.core.registry import KINDS, registry_of
from sleepjax.runtime.accelerators import count_gpus, has_tpu
from tests.support import files, runs, server

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

NO_TPU_COMPILER = "libtpu, the TPU's compiler, is not installed."  # The only skip that CI allows.


def _suit_an_accelerator():
    """Sets variables of the environment, so that the processes that tests start get them too."""
    # Tolerances assume float32. By default, a GPU multiplies in TF32 and a TPU in bfloat16.
    os.environ.setdefault("JAX_DEFAULT_MATMUL_PRECISION", "highest")
    # Many tests expect two runs to give identical weights.
    os.environ.setdefault("XLA_FLAGS", "--xla_gpu_deterministic_ops=true")
    # Several processes share the device. Each would otherwise take three quarters of its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def _suit_a_cpu():
    # The tests' networks are tiny, so compiling them takes longer than running them.
    flags = ["--xla_backend_optimization_level=0"]
    # These halve the time again, but a flag that another XLA does not know would abort it.
    if f"jaxlib=={version('jaxlib')}" in (runs.ROOT / "constraints.txt").read_text().split():
        flags += ["--xla_cpu_use_fusion_emitters=false", "--xla_llvm_disable_expensive_passes=true"]
        flags += ["--xla_cpu_parallel_codegen_split_count=1"]
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))


def pytest_configure(config):
    on_accelerator = (count_gpus() or has_tpu()) and os.environ.get("JAX_PLATFORMS") != "cpu"
    if on_accelerator:
        _suit_an_accelerator()
    else:
        _suit_a_cpu()
    if not any(distributions(name="sleepjax")):  # Then child processes must find this checkout.
        paths = [str(runs.ROOT), os.environ.get("PYTHONPATH", "")]
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    # Otherwise each operation is lowered with its Python traceback.
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    # Tracing makes millions of small objects, and each collection walks the whole heap.
    gc.set_threshold(100_000)
    # With one worker a core, a second thread in each only gets in the other's way. And on one
    # core, a run stays in the test's own process unless it is given jobs.
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    only_hands_out_tests = config.getoption("numprocesses", None) and not worker
    if hasattr(os, "sched_setaffinity") and not (only_hands_out_tests or on_accelerator):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[int((worker or "gw0")[2:]) % len(cores)]})


@pytest.fixture(scope="session", autouse=True)
def _isolated(tmp_path_factory):
    """A cache of the tests' own, and no network but loopback."""
    from sleepjax.inference import published

    resolve = socket.getaddrinfo

    def loopback_only(host, *args, **kwargs):
        assert host in ("127.0.0.1", "localhost", None), f"A test reached for {host}"
        return resolve(host, *args, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TFDS_DATA_DIR", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("SLEEPJAX_WEIGHTS", str(tmp_path_factory.mktemp("weights")))
        for source in published.SOURCES.values():
            patch.setattr(source, "URL", f"http://127.0.0.1:{runs.free_port()}/w")
        # Child processes lack the patches, so their downloads end at a proxy that is not there.
        for scheme in ("http", "https"):
            patch.delenv(f"{scheme}_proxy", raising=False)
            patch.setenv(f"{scheme.upper()}_PROXY", f"http://127.0.0.1:{runs.free_port()}")
        patch.setenv("NO_PROXY", "127.0.0.1,localhost")
        patch.setenv("ORT_DISABLE_TELEMETRY", "1")
        patch.setattr(socket, "getaddrinfo", loopback_only)
        from sleepjax import tune_process

        tune_process()
        yield


@pytest.fixture(autouse=True)
def _charts_without_pixels(request, monkeypatch):
    """Rendering a run's charts takes a fifth of a tiny run. Tests of reports and guides do it."""
    folders = ("experiment", "training", "datasets", "inference", "config", "layers", "models")
    is_paper = request.node.name.startswith("test_a_command_for_a_paper")
    if request.path.parent.name in folders or request.path.name == "test_releases.py" or is_paper:
        monkeypatch.setattr("sleepjax.report.charts.png", lambda drawn: b"not rendered")


@pytest.fixture(scope="session", autouse=True)
def _charts_without_pdfs():
    """Embedding the font takes 0.1 s for each of a run's figures."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sleepjax.report.charts.pdf", lambda *_: b"not rendered")
        yield


@pytest.fixture(autouse=True)
def _real_pdfs(request, monkeypatch):
    """A test gets real PDF files if its name or the name of its file contains "pdf"."""
    if "pdf" in request.node.nodeid:
        from sleepjax.report.figures import pdf

        monkeypatch.setattr("sleepjax.report.charts.pdf", pdf)


@pytest.fixture(autouse=True)
def _metrics_of_one_test():
    """A registered metric would add a column to the results of every later test."""
    from sleepjax.evaluation.metrics import METRICS

    before = set(METRICS)
    yield
    for name in set(METRICS) - before:
        del METRICS[name]


@pytest.fixture(autouse=True)
def _records_without_numbers(request, monkeypatch):
    """A run compiles its network a second time for its record. Only a rewrite needs the result."""
    if request.path.name not in ("test_provenance.py", "test_debugging.py", "test_own_models.py"):
        monkeypatch.setattr("sleepjax.experiment.workdir.Workdir.store_numbers", lambda *_: None)


@pytest.fixture(autouse=True)
def _own_parts_are_forgotten():
    """Removes the parts that a test has registered. A model stays, since its import is cached."""
    registries = [registry_of(kind) for kind in KINDS if kind != "model"]
    before = [dict(registry) for registry in registries]
    yield
    for registry, parts in zip(registries, before, strict=True):
        registry.clear()
        registry.update(parts)


@pytest.fixture(scope="session")
def real_nights():
    """The two whole nights, which a machine may have without the other recordings."""
    if not (folder := runs.REAL / "ucddb/nights").is_dir():
        pytest.skip("The real nights are absent; SLEEPJAX_TEST_DATA names their folder.")
    return folder


@pytest.fixture(scope="session")
def real():
    if not (runs.REAL / "README.md").exists():
        pytest.skip("The real recordings are absent; SLEEPJAX_TEST_DATA names their folder.")
    return runs.REAL


@pytest.fixture
def downloaded(real, tmp_path, monkeypatch):
    """The published weights, where they would be after their download."""
    folder = tmp_path / "downloaded"
    folder.mkdir()
    (folder / "without_sleep_edf.tar").symlink_to(
        real.absolute() / "robustsleepnet/without_sleep_edf.tar"
    )
    (folder / "seqsleepnet_eeg.ckpt").symlink_to(real.absolute() / "seqsleepnet/eeg.ckpt")
    monkeypatch.setenv("SLEEPJAX_WEIGHTS", str(folder))


@pytest.fixture(scope="session")
def other_tools():
    """Runs a script in the Python that .ci/other_tools has made, and gives its last line."""
    if not os.environ.get("SLEEPJAX_OTHER_TOOLS"):
        pytest.skip("SLEEPJAX_OTHER_TOOLS names no folder that .ci/other_tools has made.")

    def run(script, *words, cwd=None):
        command = [f"{os.environ['SLEEPJAX_OTHER_TOOLS']}/bin/python", "-I", "-c", script, *words]
        done = subprocess.run(command, capture_output=True, text=True, cwd=cwd)
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines()[-1]

    return run


@pytest.fixture
def compiler_for(monkeypatch):
    """Returns a function that makes a target's compiler importable, and returns its folder."""
    import jax

    from sleepjax.runtime.targets import target_named

    def find(target):
        if not (folder := os.environ.get("SLEEPJAX_COMPILERS")):
            pytest.skip("SLEEPJAX_COMPILERS names no folder that .ci/compilers has made.")
        if target_named(target).platform == "tpu" and not os.path.isdir(f"{folder}/libtpu"):
            pytest.skip(NO_TPU_COMPILER)
        jax.devices()  # This process must not load the compilers.
        monkeypatch.syspath_prepend(folder)
        return folder

    return find


@pytest.fixture(scope="session")
def lab(tmp_path_factory):
    """Four simulated nights as EDF files with tables beside them."""
    folder = tmp_path_factory.mktemp("lab")
    for person in range(4):
        files.write_night(folder, f"p{person}", person)
    return folder


@pytest.fixture(scope="session")
def trained(lab, tmp_path_factory):
    """The workdir of a small run with context on `lab`."""
    from sleepjax import cross_validate

    workdir = tmp_path_factory.mktemp("trained")
    cross_validate(
        runs.quick("nightjar", runs.on_folder(lab) | {"train.steps_per_pass": 40}), workdir
    )
    return workdir


@pytest.fixture
def sleep_edf(tmp_path):
    """Six short nights in the true layout, with their checksum list."""
    folder = tmp_path / "physionet"
    for i, night in enumerate(["SC4001", "SC4002", "SC4011", "SC4012", "SC4201", "ST7011"]):
        study = folder / ("sleep-cassette" if night < "ST" else "sleep-telemetry")
        files.write_edf(
            study / f"{night}E0-PSG.edf", files.noise(["EEG Fpz-Cz", "EEG Pz-Oz"], 80, seed=i)
        )
        spans = [
            (0, 2100, "Sleep stage W"),
            (2100, 90, "Sleep stage 4"),
            (2190, 30, "Movement time"),
        ]
        files.write_annotations(
            study / f"{night}EC-Hypnogram.edf",
            [*spans, (2220, 180, "Sleep stage R"), (2400, 900, "Sleep stage ?")],
        )
    server.write_checksums(folder)
    return folder


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and gives (exit code, standard output, standard error)."""
    from sleepjax.cli import main

    def run(*words):
        return main([str(word) for word in words]), *capsys.readouterr()

    return run


def pytest_collection_modifyitems(items):
    """Files go to the workers in order. The long ones come first, so that none is left alone."""
    long = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: (item.path.parent.name != "launch", item.path not in long))


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not os.environ.get("CI"):
        pytest.skip("It is slow; CI=true runs it.")
    if item.get_closest_marker("cpu_only"):
        import jax

        if jax.default_backend() != "cpu":
            pytest.skip("It tests what happens on a CPU; JAX_PLATFORMS=cpu runs it.")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI") and NO_TPU_COMPILER not in str(report.longrepr):
        report.outcome, report.longrepr = (
            "failed",
            f"No test may be skipped in CI: {report.longrepr}",
        )
    return report
