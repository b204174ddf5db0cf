"""A sweep of 4 x 4 draws by the command line: a second worker, and ten times the samples."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress

import psutil
from common import header, row


def measure(backend: str, samples: int, workers: int) -> tuple[float, float, float]:
    """Seconds of the whole command; peak megabytes of its own process and of a worker."""
    flags = f"--rayleigh {samples} --users 4 --antennas 4 --power-db 10 --backend {backend}"
    command = [sys.executable, "-m", "pyomo_miso", "sweep", *flags.split(), "--quiet"]
    with tempfile.TemporaryDirectory() as folder:
        started, own, worker = time.perf_counter(), 0, 0
        command += ["--workers", str(workers), "--out", f"{folder}/study.db"]
        process = psutil.Popen(command, stdout=subprocess.DEVNULL)
        while process.poll() is None:
            with suppress(psutil.Error):
                own = max(own, process.memory_info().rss)
                worker = max([worker, *(child.memory_info().rss for child in process.children())])
            time.sleep(0.1)
        assert process.returncode == 0
    return time.perf_counter() - started, own / 1e6, worker / 1e6


measure("native", 2, 1)
header(["Backend", "Samples", "Workers", "Seconds", "Speed-up", "Own MB", "A worker's MB"])
for backend, samples in (("scs", 200), ("native", 2000), ("native", 20_000)):
    runs = [measure(backend, samples, workers) for workers in (1, 2)]
    for workers, (seconds, *memory) in enumerate(runs, 1):
        ratio = f"{runs[0][0] / seconds:.2f}"
        row(backend, samples, workers, f"{seconds:.1f}", ratio, *(f"{mb:.0f}" for mb in memory))
