"""Runs each measurement in a process of its own, so that its peak memory is its own."""

from __future__ import annotations

import importlib
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

_MARK = "result: "
_WARM_BYTES = 3 * 2**29
_warmed = [0.0]  # the time of the last `warm_memory`


def job(
    function: Callable[..., Any],
    *arguments: Any,
    ranks: int = 1,
    timeout: float | None = None,
    variables: dict[str, str] | None = None,
) -> Any:
    """Return what the function returns on rank 0 of a new run. By default a rank has one thread."""
    command = [
        sys.executable,
        __file__,
        function.__module__,
        function.__name__,
        json.dumps(arguments),
    ]
    folder = Path(__file__).resolve().parents[1]
    paths = os.pathsep.join([str(folder / "demos"), str(folder), os.environ.get("PYTHONPATH", "")])
    defaults = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": paths}
    # FFCx lists its whole cache for each form, and the tests leave ten thousand files in theirs.
    defaults["XDG_CACHE_HOME"] = str(folder / "output" / "cache")
    done = subprocess.run(
        (["mpirun", "-n", str(ranks)] if ranks > 1 else []) + command,
        env=os.environ | defaults | (variables or {}),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        timeout=timeout,
    )
    return json.loads(done.stdout.rsplit(_MARK, 1)[1].splitlines()[0])


def fastest(
    calls: Mapping[str, Callable[[], dict]],
    rounds: int = 3,
    patience: float = 15,
    earlier: dict[str, dict] | None = None,
) -> dict[str, dict]:
    """Return each call's result with the least `seconds`. Calls take turns; slow ones run once."""
    best = dict(earlier or {})
    for _ in range(rounds):
        for name, call in calls.items():
            if name not in best or best[name]["seconds"] < patience:
                result = call()
                best[name] = min(result, best.get(name, result), key=lambda r: r["seconds"])
    return best


def warm_memory() -> None:
    """Have another process use some memory and free it, unless one just has.

    The host of a virtual machine may take back what has been free for seconds. The first use of
    that memory then costs 2 s for each GiB, and so a time would depend on what has run before.
    """
    if time.monotonic() > _warmed[0] + 1:
        script = f"import numpy; numpy.ones({_WARM_BYTES // 8})"
        subprocess.run([sys.executable, "-c", script], check=True)
        _warmed[0] = time.monotonic()


def peak_gib() -> float:
    """Return the largest resident memory of this process so far."""
    # Linux carries `ru_maxrss` over from the parent process; `VmHWM` starts afresh.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    """Return a Markdown table, with three digits in each number."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
        return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)

    header = list(header)
    lines = [header, ["---"] * len(header), *([cell(value) for value in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


if __name__ == "__main__":
    from mpi4py import MPI

    name, task, packed = sys.argv[1:]
    outcome = getattr(importlib.import_module(name), task)(*json.loads(packed))
    if MPI.COMM_WORLD.rank == 0:
        print(_MARK + json.dumps(outcome), flush=True)
