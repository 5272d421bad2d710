"""Running jobs on this machine's cores, or on a Dask cluster."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from dataclasses import replace
from typing import Any

from coordinator.policies.interface import Policy
from emulator.results.metrics import Run
from emulator.run import emulate
from emulator.scenario.inputs import prepare
from emulator.sweeps.grid import Job
from protocol import __version__
from protocol.errors import BadInput, JobFailed, SidehopError

Results = Generator[tuple[Job, Run], None, None]

CONNECT_S = 15


def run_job(
    scenario: bytes, trace: bytes, make_policy: Callable[[], Policy], seed: int, version: str = __version__
) -> Run:
    if version != __version__:
        raise JobFailed(f"a worker has sidehop {__version__}; install {version} on every worker")
    whole = replace(pickle.loads(scenario), trace=pickle.loads(trace))
    return emulate(whole, prepare(whole, seed), make_policy(), seed)


def on_cores(jobs: Sequence[Job], workers: int) -> Results:
    context = multiprocessing.get_context("spawn")
    lifeline, own_end = context.Pipe(duplex=False)
    with ProcessPoolExecutor(min(workers, len(jobs)), context, _start_worker, (lifeline,)) as pool:
        try:
            waiting = {
                pool.submit(run_job, job.scenario, job.trace, job.make_policy, job.seed): job for job in jobs
            }
            for done in as_completed(waiting):
                yield waiting[done], done.result()
        except BrokenExecutor as error:
            raise JobFailed(
                "a worker died, perhaps for lack of memory; run this again with fewer --workers"
            ) from error
        finally:
            own_end.close()


def on_cluster(jobs: Sequence[Job], address: str) -> Results:
    try:
        import distributed
    except ImportError as error:
        raise BadInput(
            "--scheduler needs Dask; run `pip install distributed`, here and on the workers"
        ) from error
    try:
        with distributed.Client(address, timeout=CONNECT_S) as client:
            # As a task and not as scattered data, so that it outlasts a worker.
            traces = {trace: client.submit(bytes, trace, pure=False) for trace in {job.trace for job in jobs}}
            waiting = {
                client.submit(
                    run_job,
                    job.scenario,
                    traces[job.trace],
                    job.make_policy,
                    job.seed,
                    __version__,
                    pure=False,
                ): job
                for job in jobs
            }
            for done in distributed.as_completed(waiting):
                yield waiting[done], done.result()
    except SidehopError:
        raise
    except (OSError, ValueError, ImportError, distributed.KilledWorker, distributed.CancelledError) as error:
        cause = " ".join(str(error).split())[:200]
        raise JobFailed(
            f"the cluster at {address} failed ({cause}); check it, and that its workers have sidehop"
        ) from error


def _start_worker(lifeline: Any) -> None:
    """A worker leaves Ctrl-C to its parent, and ends with it however that ends."""

    def end_with_parent() -> None:
        lifeline.poll(None)
        os._exit(0)

    sys.stdout = sys.stderr  # What a user's policy prints must not break --json.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
