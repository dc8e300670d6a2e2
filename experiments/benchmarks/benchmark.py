"""Time and memory in float32, beside the peers in the same run. Compile time is given apart."""

import argparse
import functools
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any, cast

import jax
import numpy as np

import npica_jax as npica
from experiments import peers
from experiments.peers import in_new_process, seconds

KEY = functools.partial(jax.random.key, 0)


def report(what: str, **figures: float) -> None:
    print(
        f"{what}: " + ", ".join(f"{name} {value:.3g}" for name, value in figures.items()),
        flush=True,
    )


def data(n: int, r: int, m: int) -> np.ndarray:
    return npica.simulate(0, n, r, m, separation=4).X.astype(np.float32)


def cold_and_warm(work: Callable[[], Any], repeats: int) -> tuple[float, float]:
    cold, warm = (seconds(lambda: jax.block_until_ready(work()), k) for k in (1, repeats))
    return cold, warm


def step_time(X: np.ndarray, m: int, config: npica.Config) -> tuple[float, float]:
    """A bare, eager `step` a few iterations into a fit, and its compile time."""
    state = jax.block_until_ready(npica.init(KEY(), X[: 10**5], m, config))
    cold = seconds(lambda: jax.block_until_ready(npica.step(state, X)))
    for _ in range(2):
        state = jax.block_until_ready(npica.step(state, X))
    warm = cold_and_warm(lambda: npica.step(state, X), min(max(4 * 10**7 // X.size, 2), 200))[1]
    return warm, cold - warm


def _beside_peers(n: int, r: int, m: int) -> tuple[np.ndarray, float]:
    X = data(n, r, m)
    print(f"One iteration at n={n}, r={r}, m={m}")
    peer = peers.gaussian_mixture(X, m)
    report("  GaussianMixture", seconds=peer)
    for name, config in [("default", npica.Config()), ("smoothed", npica.Config.smoothed())]:
        warm, compiling = step_time(X, m, config)
        report(f"  {name}", seconds=warm, ratio=warm / peer, compile=compiling)
    return X, peer


def gradient() -> None:
    """The gradient in the rows through ten steps, beside the steps. Memory is XLA's scratch."""

    def score(step: Any, X: jax.Array, state: npica.State) -> jax.Array:
        last = jax.lax.fori_loop(0, 10, lambda _, state: step(state, X), state)
        return npica.log_density(last, X[:256]).mean()

    works: dict[str, Any] = {
        "steps": functools.partial(score, npica.step),
        "gradient": jax.grad(functools.partial(score, npica.step)),
        "with checkpoint": jax.grad(functools.partial(score, jax.checkpoint(npica.step))),
    }
    for n in (10**3, 10**5):
        X = jax.device_put(data(n, 4, 3))
        state, costs = jax.device_put(npica.init(KEY(), X, 3)), []
        for name, work in works.items():
            program = jax.jit(work).lower(X, state).compile()
            warm = cold_and_warm(functools.partial(program, X, state), 5)[1]
            costs.append(np.array([warm, cast(Any, program.memory_analysis()).temp_size_in_bytes]))
            time, memory = costs[-1] / costs[0]
            figures = {"seconds": warm, "MB": costs[-1][1] / 1e6}
            report(f"n={n}, {name}", **figures, time_ratio=time, memory_ratio=memory)


def tall() -> None:
    _beside_peers(10**6, 8, 4)


def wide() -> None:
    _beside_peers(10**4, 144, 2)


def small() -> None:
    """Few enough rows for the peers that are quadratic in n."""
    X, peer = _beside_peers(2000, 8, 4)
    times = {"npEM": peers.npem(X, 4), "NumPy oracle": peers.transcription(X, np.arange(2000) % 4)}
    for name, time in times.items():
        report(f"  {name}", seconds=time, ratio=time / peer)


def same_model() -> None:
    """mixtools' npEM fits the paper's model without ICA. Both take the same 20 steps."""
    from sklearn.cluster import KMeans

    for n in (500, 2000):
        X = data(n, 4, 3)
        centres, config = X[:3], npica.Config.paper(ica="none", bandwidth=0.3, tol=0, max_iter=19)
        start = np.eye(3)[KMeans(3, init=centres, algorithm="lloyd", tol=0).fit_predict(X)]

        def fit(X: np.ndarray = X, start: np.ndarray = start, config: Any = config) -> npica.State:
            return npica.run(npica.init_from(X, start, config), X).state

        cold, warm = cold_and_warm(fit, 5)
        theirs, posterior = peers.npem_fit(X, centres, bandwidth=0.3, n_steps=20)
        differences = abs(posterior - np.asarray(npica.predict_proba(fit(), X))).max(1)
        figures = {"npEM": theirs, "seconds": warm, "ratio": warm / theirs, "compile": cold - warm}
        report(
            f"20 steps at n={n}, r=4, m=3", **figures, rows_that_differ=(differences > 0.01).sum()
        )


def missing() -> None:
    """An eager step where 1% of the rows lack values, from one to nearly all their cells."""
    X, rng = data(20_000, 30, 2), np.random.default_rng(0)
    config, incomplete = npica.Config(missing="marginalise"), X.copy()
    complete = step_time(X, 2, config)[0]
    for row, count in zip(incomplete[::100], np.minimum(rng.geometric(0.2, 200), 28), strict=True):
        row[rng.permutation(30)[:count]] = np.nan
    incomplete[0, :28] = np.nan
    warm, compiling = step_time(incomplete, 2, config)
    report("1% of 20,000 x 30 incomplete", seconds=warm, ratio=warm / complete, compile=compiling)


def page() -> None:
    """A step of the gallery's exact transcription of the paper, beside `Config.paper()`."""
    from experiments import gallery

    plain: dict[str, Any] = {}
    exec(gallery.examples(gallery.ROOT / "docs" / "gallery" / "paper.md")[0], plain)
    for n in (300, 1000, 3000):
        sim = npica.simulate(0, n, 4, 3, separation=4)
        X, start = jax.numpy.float32(sim.X), jax.nn.one_hot(sim.labels, 3)
        starts = plain["start"](X, start), npica.init_from(X, start, npica.Config.paper())
        exact, ours = (
            cold_and_warm(functools.partial(jax.jit(step), first, X), 9)[1]
            for step, first in zip((plain["step"], npica.step), starts, strict=True)
        )
        report(f"n={n}", page_ms=1e3 * exact, library_ms=1e3 * ours, ratio=exact / ours)


def whole() -> None:
    from sklearn.mixture import GaussianMixture

    sim = npica.simulate(0, 10**6, 8, 4, separation=4)
    X, model = sim.X.astype(np.float32), GaussianMixture(4, n_init=10, random_state=0)
    peer = seconds(lambda: model.fit(X))
    report(
        "GaussianMixture(n_init=10)",
        seconds=peer,
        error=npica.error_rate(sim.labels, model.predict(X)),
    )
    start = perf_counter()
    result = jax.block_until_ready(npica.fit(KEY(), X, 4))
    cold, warm = (
        perf_counter() - start,
        seconds(lambda: jax.block_until_ready(npica.fit(KEY(), X, 4))),
    )
    error = npica.error_rate(sim.labels, npica.predict(result.state, X))
    report(
        "default fit, n=10**6", seconds=warm, ratio=warm / peer, compile=cold - warm, error=error
    )


def _iris() -> np.ndarray:
    from sklearn.datasets import load_iris

    return load_iris().data


def peak_gigabytes() -> float:
    """From Linux, or NaN. Unlike getrusage, this does not inherit the parent's peak."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e9 if found else np.nan


def _scaling(n: int) -> tuple[float, float, float]:
    # Jittered copies, since simulating all rows in float64 would set the peak.
    X = np.tile(data(10**5, 8, 4), (n // 10**5, 1))
    for seed, part in enumerate(np.split(X, n // 10**5)):
        part += np.random.default_rng(seed).normal(0, 0.01, part.shape)
    fit = seconds(lambda: jax.block_until_ready(npica.fit(KEY(), X, 4)))
    peak = peak_gigabytes()
    return step_time(X, 4, npica.Config())[0] / n, fit, peak


def scaling() -> None:
    for n in (10**5, 10**6, 10**7):
        per_row, fit, peak = in_new_process(_scaling, n)
        report(
            f"n={n}, r=8, m=4", step_ns_per_row=1e9 * per_row, cold_fit_seconds=fit, peak_GB=peak
        )


def _from_file(path: Path, batch: int | None) -> tuple[float, float, float]:
    """Seconds, peak memory, and the log density of the last 10**5 rows, which are held out."""
    from npica_jax.estimator import NPICAMixture

    def rows(start: int, count: int) -> np.ndarray:
        # Mapped afresh each time, or the pages that were read would count as the process's memory.
        return np.load(path, mmap_mode="r")[start : start + count]

    model, n = NPICAMixture(4, random_state=0), 10**7
    learn = model.partial_fit if batch else model.fit
    time = seconds(lambda: [learn(rows(i, batch or n)) for i in range(0, n, batch or n)])
    return time, peak_gigabytes(), model.score(rows(n, 10**5))


def batches() -> None:
    from npica_jax.estimator import NPICAMixture

    behind = []
    for seed in range(100, 110):
        X, unseen = np.split(npica.simulate(seed, 60_000, 4, 3, separation=4).X, [50_000])
        whole, model = (NPICAMixture(3, random_state=seed - 100) for _ in range(2))
        for batch in np.split(X, 50):
            model.partial_fit(batch)
        behind.append(whole.fit(X).score(unseen) - model.score(unseen))
    report(
        "nats behind the whole fit after 50 batches",
        median=float(np.median(behind)),
        most=max(behind),
    )
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "X.npy", data(10**7 + 10**5, 8, 4))
        for name, size in [("partial_fit by 50,000 rows", 50_000), ("fit", None)]:
            time, peak, score = in_new_process(_from_file, path, size)
            report(f"n=10**7, {name}, log density {score:.4f}", seconds=time, peak_GB=peak)


def _wide_fit(n: int, r: int) -> tuple[float, float]:
    """The seconds of a compiled fit, and what compiling and fitting add to the peak memory."""
    rng, X = np.random.default_rng(0), np.empty((n, r), np.float32)
    sources, basis = data(n, 8, 3), rng.standard_normal((8, r), np.float32)
    for rows, own in zip(np.array_split(X, 100), np.array_split(sources, 100), strict=True):
        rows[:] = own @ basis + rng.standard_normal(rows.shape, np.float32)
    before = peak_gigabytes()
    warm = cold_and_warm(lambda: npica.fit(KEY(), X, 3, npica.Config(n_sources="auto")), 1)[1]
    return warm, peak_gigabytes() - before


def n_sources() -> None:
    for n, r in [
        (200, 2000),
        (200, 20_000),
        (2000, 20_000),
        (10**4, 1000),
        (10**5, 100),
        (10**5, 1000),
    ]:
        warm, peak = in_new_process(_wide_fit, n, r)
        report(f'n_sources="auto", n={n}, r={r}', seconds=warm, peak_GB_beyond_X=peak)


def jitted_step(n: int, r: int, m: int, preset: str = "default") -> tuple[float, float]:
    X, config = jax.device_put(data(n, r, m)), getattr(npica.Config, preset, npica.Config)()
    start = np.eye(m)[npica.simulate(0, n, r, m, separation=4).labels[:10_000]]
    state = jax.block_until_ready(npica.init_from(X[:10_000], start, config))
    step = functools.partial(jax.jit(npica.step), state, X)
    return cold_and_warm(step, min(max(10**7 // X.size, 5), 1000))


def vmapped_fit(
    outer: Callable[[Any], Any], count: int = 16, repeats: int = 2
) -> tuple[float, float]:
    X, keys = data(2000, 4, 3), jax.random.split(KEY(), count)
    fit = outer(jax.vmap(lambda key, X: npica.fit(key, X, 3), (0, None)))
    return cold_and_warm(lambda: fit(keys, X), repeats)


def _bare(function: Any) -> Any:
    return function


def _vmapped_run() -> tuple[float, float]:
    X, config = data(2000, 4, 3), npica.Config.paper()
    states = [npica.init(key, X, 3, config) for key in jax.random.split(KEY(), 16)]
    batch = jax.tree.map(lambda *each: np.stack(each), *states)
    return cold_and_warm(lambda: jax.vmap(npica.run, (0, None))(batch, X), 2)


def eager_fit(n: int, r: int, m: int) -> tuple[float, float]:
    X = _iris() if n == 150 else data(n, r, m)
    return cold_and_warm(lambda: npica.fit(KEY(), X, m), 3)


def _kernels(settings: dict[str, Any]) -> int:
    X, config = data(2000, 4, 3), npica.Config(**settings)
    fit = jax.jit(jax.vmap(lambda key, X: npica.fit(key, X, 3, config), (0, None)))
    return (fit.lower(jax.random.split(KEY(), 16), X).compile().as_text() or "").count(" fusion(")


def kernels(beside: str | None) -> None:
    """The fused kernels in `jit(vmap(fit))`, by whose number XLA's compile time goes."""
    counts = {start: in_new_process(_kernels, {"start": start}) for start in ("search", "kmeans")}
    if beside:
        with peers.commit(beside) as theirs:
            counts[beside] = theirs(_kernels, {})
    print("kernels:", counts, flush=True)


def _sweep(together: bool) -> float:
    """Seconds for 8 bandwidths x 16 replicates, compiling included."""
    replicates = np.stack([npica.simulate(seed, 500, 4, 3).X for seed in range(16)]).astype("f4")
    bandwidths = np.geomspace(0.1, 0.8, 8)

    def scores(bandwidth: Any, replicates: Any) -> jax.Array:
        config = npica.Config(bandwidth=bandwidth)
        return jax.vmap(lambda X: npica.fit(KEY(), X, 3, config).score)(replicates)

    def work() -> Any:
        if together:
            return jax.jit(jax.vmap(scores, (0, None)))(bandwidths, replicates)
        return [jax.jit(scores)(h, replicates) for h in bandwidths]

    return seconds(lambda: jax.block_until_ready(work()))


def sweep() -> None:
    together, looped = (in_new_process(_sweep, together) for together in (True, False))
    report("a sweep by vmap", seconds=together, by_a_loop=looped, ratio=together / looped)


def _spread_restarts(count: int) -> tuple[float, float]:
    jax.config.update("jax_num_cpu_devices", count)
    mesh, each = jax.make_mesh((count,), ("runs",), (jax.sharding.AxisType.Auto,)), jax.P("runs")

    def spread(fit: Any) -> Any:
        return jax.jit(jax.shard_map(fit, mesh=mesh, in_specs=(each, jax.P()), out_specs=each))

    return vmapped_fit(spread if count > 1 else jax.jit, 32, repeats=5)


def devices() -> None:
    one, two = (in_new_process(_spread_restarts, count)[1] for count in (1, 2))
    report("32 restarts", one_device=one, two_devices=two, ratio=two / one)


USES: dict[str, tuple] = {
    "fit_iris": (eager_fit, 150, 4, 3),
    "fit_20000x20": (eager_fit, 20_000, 20, 4),
    "fit_30000x32": (eager_fit, 30_000, 32, 1),
    "jit_vmap_fit": (vmapped_fit, jax.jit),
    "vmap_fit": (vmapped_fit, _bare),
    "vmap_run_paper": (_vmapped_run,),
    "jit_step": (jitted_step, 2000, 4, 3),
    "jit_step_small": (jitted_step, 2000, 8, 4),
    "jit_step_tall": (jitted_step, 10**6, 8, 4),
    "jit_step_wide": (jitted_step, 10**4, 144, 2),
    "jit_step_smoothed": (jitted_step, 2000, 4, 3, "smoothed"),
}


def uses(names: list[str], beside: str | None, repeats: int) -> None:
    """First and later calls, as medians over new processes, in turn with another commit's."""
    with peers.commit(beside) as theirs:
        for name in names:
            timers = [in_new_process, theirs] if beside else [in_new_process]
            runs = np.array([[timer(*USES[name]) for timer in timers] for _ in range(repeats)])
            figures = dict(zip(("first", "later"), np.median(runs[:, 0], 0), strict=True))
            if beside:
                ratios = np.median(runs[:, 0] / runs[:, 1], 0)
                figures.update(first_ratio=ratios[0], later_ratio=ratios[1])
            report(name, **figures)


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (
            tall,
            wide,
            small,
            same_model,
            missing,
            page,
            whole,
            scaling,
            n_sources,
            batches,
            sweep,
            devices,
            gradient,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    names = ["uses", "kernels", *USES, *parts]
    parser.add_argument("--only", nargs="+", choices=names, default=["uses", "kernels", *parts])
    parser.add_argument("--beside", metavar="COMMIT", help="time the uses at this commit too")
    parser.add_argument("--repeats", type=int, default=5, help="new processes for each use")
    arguments = parser.parse_args()
    for name in arguments.only:
        if name in parts:
            parts[name]()
        elif name == "kernels":
            kernels(arguments.beside)
        else:
            uses(list(USES) if name == "uses" else [name], arguments.beside, arguments.repeats)
