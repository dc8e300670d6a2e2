"""Check the library on JAX's default device against the CPU, then time it on both.

Each job runs in two new processes at once, one for each device. So a crash or a hang spoils only
that job, and the whole ends within eight minutes. It needs no package beyond the library's own.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import npica_jax as npica
from experiments.benchmarks import benchmark

ALL_SECONDS, JOB_SECONDS = 460, 150
NATS, ROWS = 2e-3, 0.01  # by which the devices may differ: in an objective, and in labels
PRESETS: dict[str, Any] = {
    "default": npica.Config,
    "paper": npica.Config.paper,
    "smoothed": npica.Config.smoothed,
}


def fitted(preset: str) -> dict[str, Any]:
    """A fit, and twenty steps from memberships of which a fifth are wrong."""
    sim, config = npica.simulate(0, 2000, 3, 2), PRESETS[preset]()
    result = npica.fit(benchmark.KEY(), sim.X, 2, config)
    start = npica.init_from(sim.X, np.eye(2)[sim.labels ^ (np.arange(2000) % 5 == 0)], config)
    descent = npica.check_descent(start, sim.X, 20)
    return {
        "status": npica.Status(int(result.status)).name,
        "score": float(result.score),
        "labels": npica.predict(result.state, sim.X).tolist(),
        "descends": bool(descent.holds) or preset == "paper",  # which does not promise to
        "objective": descent.objective.tolist(),
    }


def compare_fits(ours: dict[str, Any], cpu: dict[str, Any]) -> tuple[bool, str]:
    score = abs(ours["score"] - cpu["score"])
    rows = npica.error_rate(cpu["labels"], ours["labels"])
    # The steps between may differ, since rounding can decide whether a matrix is accepted.
    ends = np.abs(np.subtract(ours["objective"], cpu["objective"])[[0, -1]]).max()
    sound = ours["status"] in ("CONVERGED", "MAX_ITER") and ours["descends"]
    return bool(sound and score < NATS and ends < NATS and rows < ROWS), (
        f"{ours['status']}{'' if ours['descends'] else ', but the objective rose'}; differs from "
        f"the CPU by {score:.0e} in score, {rows:.1%} of labels and {ends:.0e} over 20 steps"
    )


def compare_times(ours: list[float], cpu: list[float]) -> tuple[bool, str]:
    return True, (
        f"first call {ours[0]:.3g} s, later {ours[1]:.3g} s; CPU {cpu[0]:.3g} s and "
        f"{cpu[1]:.3g} s; later calls take {ours[1] / cpu[1]:.2g} of the CPU's time"
    )


def jobs(small: bool) -> dict[str, tuple[Callable[..., tuple[bool, str]], Any, tuple]]:
    """For each title: how to compare the results, and the function and arguments that give one."""
    tall, wide, rows, keys = (10**4, 24, 2000, 4) if small else (10**6, 144, 10**5, 256)
    step, fit, restarts = benchmark.jitted_step, benchmark.eager_fit, benchmark.vmapped_fit
    return {
        **{f"{name} preset": (compare_fits, fitted, (name,)) for name in PRESETS},
        f"jit(step), {tall} x 8": (compare_times, step, (tall, 8, 4)),
        f"jit(step), 10000 x {wide}": (compare_times, step, (10**4, wide, 2)),
        f"fit, {rows} x 8": (compare_times, fit, (rows, 8, 4)),
        f"jit(vmap(fit)), {keys} keys, 2000 x 4": (compare_times, restarts, (jax.jit, keys)),
    }


def in_new_process(arguments: list[str], limit: float, **environment: str) -> Any:
    """What this command prints last, given these arguments. A failure is a RuntimeError."""
    if limit <= 0:
        raise RuntimeError("no time was left")
    try:
        done = subprocess.run(
            [sys.executable, "-m", "experiments.accelerator", *arguments],
            cwd=Path(__file__).parents[2],
            env={**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false", **environment},
            capture_output=True,
            text=True,
            timeout=limit,
        )
    except subprocess.TimeoutExpired:
        raise RuntimeError(f"stopped after {limit:.0f} s") from None
    if done.returncode:
        raise RuntimeError(f"exit code {done.returncode}\n{done.stderr[-1500:]}")
    return json.loads(done.stdout.splitlines()[-1])


def main() -> int:
    """Returns the number of failures. This process starts no backend, which would hold memory."""
    deadline, failures = time.monotonic() + ALL_SECONDS, 0
    platform, kind = in_new_process(["--job", "device"], JOB_SECONDS)
    small = platform == "cpu"
    print(f"JAX {jax.__version__} on {kind}, beside {os.cpu_count()} CPU cores.", flush=True)
    if small:
        print("No accelerator was found, so both sides run on the CPU, at small sizes.", flush=True)
    for title, (compare, *_) in jobs(small).items():
        given = ["--job", title, *["--small"] * small]
        limit = min(JOB_SECONDS, deadline - time.monotonic())
        with ThreadPoolExecutor() as pool:
            sides = {
                "default device": pool.submit(in_new_process, given, limit),
                "CPU": pool.submit(in_new_process, given, limit, JAX_PLATFORMS="cpu"),
            }
        if any(side.exception() for side in sides.values()):
            outcomes = (
                f"{name}: {s.exception() or s.result()!s:.1600}" for name, s in sides.items()
            )
            passed, words = False, "\n  ".join(["", *outcomes])
        else:
            passed, words = compare(*(side.result() for side in sides.values()))
        print(f"{'ok' if passed else 'FAILED':6} {title}: {words}", flush=True)
        failures += not passed
    return failures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--job", help=argparse.SUPPRESS)
    parser.add_argument("--small", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.job == "device":
        print(json.dumps([jax.default_backend(), jax.devices()[0].device_kind]))
    elif args.job:
        _, function, arguments = jobs(args.small)[args.job]
        print(json.dumps(function(*arguments)))
    else:
        sys.exit(main())
