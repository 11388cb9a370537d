"""What a cluster asks: no network or HOME, shared folders, kills, full disks and a scheduler."""

import os
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest

from sucor_nipype.app import engine, participant
from sucor_nipype.app.plugins import read_plugin
from sucor_nipype.cli import app
from tests.support import BIN, ROOT, Dataset, call, contents, run_command, unavailable

QUICK = ("participant", "--method", "ot")
FIELD = "out/sub-01/fmap/sub-01_fmapid-pair_desc-preproc_fieldmap.nii.gz"

# Records, in every process, each use of the network and each file opened for writing.
WATCHED_RUN = """
import os, sys
log = os.open(sys.argv.pop(1), os.O_WRONLY | os.O_APPEND | os.O_CREAT)
def watch(event, arguments):
    by_name = event == "open" and isinstance(arguments[0], str | os.PathLike)
    if (by_name and arguments[2] & (os.O_WRONLY | os.O_RDWR)) or event == "os.mkdir":
        os.write(log, f"write {os.path.abspath(arguments[0])}\\n".encode())
    elif event in ("socket.connect", "socket.getaddrinfo"):
        os.write(log, f"network {arguments}\\n".encode())
        raise OSError("there is no network")
sys.addaudithook(watch)
from sucor_nipype.cli.app import main
sys.exit(main())
"""


@pytest.fixture
def dataset():
    made = Dataset("bids")
    made.add_subject()
    return made


@pytest.mark.parametrize("home", [{}, {"HOME": "/nonexistent"}])
def test_no_network_and_no_writing_but_to_the_output_and_temporary_folders(dataset, tmp_path, home):
    dataset.add("anat/T1w", None)
    (scratch := tmp_path / "scratch").mkdir()
    command = [sys.executable, "-B", "-c", WATCHED_RUN, "log", "bids", "out", *QUICK]
    result = subprocess.run(
        command, env={"TMPDIR": str(scratch), **home}, capture_output=True, text=True
    )
    assert (result.returncode, result.stderr) == (0, "")
    events = Path("log").read_text().splitlines()
    assert any("fieldmap.nii.gz" in event for event in events)
    allowed = tuple(f"write {folder}" for folder in (tmp_path / "out", scratch, "/dev/"))
    assert [event for event in events if not event.startswith(allowed)] == []


def test_a_foreign_user_with_a_read_only_dataset():
    if os.geteuid():
        pytest.skip("only root can become another user")
    # The interpreter may lie in root's home, so the user changes once all is imported.
    script = """if True:
        import os, sys
        from sucor_nipype.cli.app import main
        main([sys.argv[1], sys.argv[2] + "-as-root", *sys.argv[3:]])
        os.setgroups([]), os.setgid(54321), os.setuid(54321)
        sys.exit(main(sys.argv[1:]))
    """
    for parent in (ROOT, *ROOT.parents, *Path(sys.prefix).absolute().parents):
        if not parent.stat().st_mode & 0o001:
            pytest.skip(f"another user cannot reach {parent}")
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).chmod(0o777)
        Dataset(folder / "bids").add_subject()
        (folder / "linear.yml").write_text("plugin: Linear")
        command = [sys.executable, "-c", script, "bids", "out", *QUICK, "--use-plugin=linear.yml"]
        result = subprocess.run(command, cwd=folder, env={}, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        assert (folder / FIELD).stat().st_uid == 54321


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ([], (3, 3, None)),
        (["--participant-label", "01", "02", "03"], (3, 1, None)),
        (["--n_cpus", "4", "--omp_nthreads", "2", "--mem", "8G"], (4, 2, 8)),
        (["--nprocs", "2", "--omp-nthreads", "16", "--mem_mb", "512"], (2, 2, 0.5)),
    ],
)
def test_resources_follow_the_flags_and_the_cpu_affinity(dataset, monkeypatch, flags, expected):
    jobs = []
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {4, 5, 6})
    monkeypatch.setattr(participant, "run_participants", lambda job, _: jobs.append(job))
    app.main(["bids", "out", "participant", *flags])
    arguments = read_plugin(jobs[0])[1]
    assert (arguments["n_procs"], jobs[0].threads, arguments.get("memory_gb")) == expected


def test_blas_starts_no_threads_of_its_own(dataset):
    script = """if True:
        from sucor_nipype.cli.app import main
        main(["bids", "out", "participant", "--dry-run"])
        from threadpoolctl import threadpool_info
        assert {library["num_threads"] for library in threadpool_info()} == {1}
    """
    subprocess.run([sys.executable, "-c", script], env={"OPENBLAS_NUM_THREADS": "8"}, check=True)


def test_a_plugin_file_chooses_the_plugin(dataset, capsys):
    Path("plugin.yml").write_text("plugin: Linear\nplugin_args: {}\n")
    assert call("app", "bids", "out", *QUICK, "--use-plugin", "plugin.yml") == 0
    assert Path(FIELD).exists()
    Path("plugin.yml").write_text("plugin: Quantum")
    assert call("app", "bids", "out", *QUICK, "--use-plugin", "plugin.yml") == 1
    assert "plugin.yml: Nipype has no plugin 'Quantum'" in capsys.readouterr().err


def test_a_queue_is_given_many_subjects_at_once_from_one_cpu(dataset, monkeypatch):
    batches = []
    monkeypatch.setattr(engine, "run_plans", lambda _, outcomes: batches.append(len(outcomes)))
    for label in ("02", "03"):
        dataset.add_subject(label)
    for name in ("Linear", "SLURM"):
        Path("plugin.yml").write_text(f"plugin: {name}")
        call("app", "bids", name, *QUICK, "--nprocs", "1", "--use-plugin", "plugin.yml")
    assert batches == [2, 1, 3]


@pytest.mark.parametrize("work", ["my work", "work;ls", "it's"])
def test_a_queue_refuses_a_work_folder_that_its_shell_would_misread(dataset, capsys, work):
    Path("plugin.yml").write_text("plugin: SLURM")
    assert call("app", "bids", "out", *QUICK, "-w", work, "--use-plugin", "plugin.yml") == 1
    assert f"{work}: Nipype's SLURM plugin gives this path" in capsys.readouterr().err


@pytest.mark.slow
def test_many_jobs_share_an_output_and_a_work_folder(dataset):
    dataset.add_subject("02")
    assert call("app", "bids", "alone", *QUICK) == 0
    command = [
        BIN / "sucor",
        "bids",
        "out",
        *QUICK,
        "-w",
        "work",
        "--nprocs",
        "1",
        "--participant-label",
    ]
    jobs = [subprocess.Popen([*command, label]) for label in ("01", "02", "01")]
    assert [job.wait(300) for job in jobs] == [0, 0, 0]
    assert contents(Path("out")) == contents(Path("alone"))


def test_running_again_redoes_only_what_changed(dataset, capsys):
    def rerun(*flags):
        stamps = {path: path.stat().st_mtime_ns for path in Path("work").rglob("result_*.pklz")}
        assert call("app", "bids", "out", *QUICK, "-w", "work", *flags) == 0
        changed = {
            path.parent.name for path, old in stamps.items() if path.stat().st_mtime_ns != old
        }
        return {name.split("_")[0] for name in changed} & {"sucor", "apply"}

    rerun()
    first = contents(Path("out"))
    assert rerun() == set()
    assert "up to date" in capsys.readouterr().out
    Path(FIELD).unlink()
    assert rerun() == set()
    assert contents(Path("out")) == first
    assert rerun("--no-jacobian", "--overwrite") == {"apply"}
    (dataset.root / "sub-01/fmap/sub-01_dir-AP_epi.bval").write_text("5")
    assert rerun("--no-jacobian") == {"sucor", "apply"}
    dataset.add_pair(B0FieldIdentifier="pair", readout=0.04)
    assert rerun("--no-jacobian") == {"sucor", "apply"}
    assert contents(Path("out"))[FIELD[4:]] != first[FIELD[4:]]


def test_a_full_disk_leaves_nothing_half_written_and_a_second_run_finishes(dataset):
    def cap_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    assert call("app", "bids", "alone", *QUICK) == 0
    result = run_command("sucor", "bids", "out", *QUICK, preexec_fn=cap_file_size)
    assert result.returncode == 1
    assert "cannot be written" in result.stderr
    assert "Traceback" not in result.stderr
    assert not [*Path("out").rglob("*partial"), *Path("out").glob("sub-01/**/*.nii.gz")]
    assert call("app", "bids", "out", *QUICK) == 0
    assert contents(Path("out")) == contents(Path("alone"))


def test_a_killed_worker_ends_the_run_with_a_message(dataset):
    command = [BIN / "sucor", "bids", "out", "participant", "--nprocs", "2"]
    job = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    job.stdout.readline()
    children = Path(f"/proc/{job.pid}/task/{job.pid}/children")
    while job.poll() is None and not (workers := children.read_text().split()):
        time.sleep(0.01)
    os.kill(int(workers[-1]), signal.SIGKILL)
    errors = job.communicate(timeout=120)[1]
    assert job.returncode == 1
    assert "worker process was killed" in errors
    assert "Traceback" not in errors


@pytest.mark.parametrize("kills", [2, pytest.param(10, marks=pytest.mark.slow)])
def test_a_killed_run_resumes_to_the_same_outputs(dataset, kills):
    dataset.add_subject("02")

    def started(folder):
        """A run that is past its imports."""
        job = subprocess.Popen(
            [BIN / "sucor", "bids", folder, "participant"],
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        job.stdout.readline()
        return job, time.monotonic()

    job, start = started("undisturbed")
    assert b"Summary" in job.communicate()[0]
    duration, expected = time.monotonic() - start, contents(Path("undisturbed"))
    for number, share in enumerate(
        (np.arange(kills) + np.random.default_rng(0).random(kills)) / kills
    ):
        job, _ = started(folder := Path(f"out{number}"))
        time.sleep(0.9 * share * duration)
        os.killpg(job.pid, signal.SIGKILL)
        job.communicate()
        visible = {
            name: digest
            for name, digest in contents(folder).items()
            if not name.endswith("partial")
        }
        assert visible.items() <= expected.items()
        assert run_command("sucor", "bids", folder, "participant").returncode == 0
        assert contents(folder) == expected


@pytest.mark.slurm
def test_the_job_array_gives_the_outputs_of_a_local_run(data, derivatives, tmp_path):
    if not shutil.which("sbatch"):
        unavailable("Slurm is not installed")
    environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}
    command = ["bash", ROOT / "workflows/slurm_array.sh", data / "bids", tmp_path / "my out"]
    subprocess.run(command, env=environment | {"SUCOR_WAIT": "1"}, check=True, timeout=600)
    assert len(list(Path("sucor-logs").glob("participant-*.out"))) == 3
    assert contents(tmp_path / "my out") == contents(derivatives)


@pytest.mark.slurm
def test_the_slurm_plugin_gives_the_outputs_of_a_local_run(dataset):
    if not shutil.which("sbatch"):
        unavailable("Slurm is not installed")
    dataset.add_subject("02")
    assert call("app", "bids", "alone", *QUICK) == 0
    Path("plugin.yml").write_text("plugin: SLURM\nplugin_args: {sbatch_args: --time=10 --mem=4G}")
    flags = "-w", "work", "--use-plugin", "plugin.yml"
    result = run_command("sucor", "bids", "my out", *QUICK, *flags)
    assert (result.returncode, result.stderr) == (0, "")
    assert list(Path("work").glob("*/batch/slurm-*.out"))
    assert contents(Path("my out")) == contents(Path("alone"))
