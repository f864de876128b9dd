"""This checkout against a released commit, on the paper's contracts. Each runs in a process of its own, in turns."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

RELEASE = "33b7476"
N_PATHS, N_KEYS = 2**20, 16
TABLES = range(7)
ROOT = Path(__file__).parents[1]


def serve():
    """Answer each line `[table, method, seed]` with the seconds that its price took, and its standard error."""
    import jax

    jax.config.update("jax_num_cpu_devices", os.cpu_count())
    import jaxis
    from jaxis.demo.cases import build, middle_strikes

    mesh, methods = jax.sharding.Mesh(jax.devices(), "paths"), {"crude": jaxis.Method(tilt=()), "auto": "auto"}
    contracts = [(build(case["model"]), build(case["option"])) for case in middle_strikes()]
    for table, method, seed in map(json.loads, sys.stdin):
        key, started = jax.random.key(seed), time.perf_counter()
        stderr = float(jaxis.price(key, *contracts[table], method=methods[method], n_paths=N_PATHS, mesh=mesh).stderr)
        print(json.dumps([time.perf_counter() - started, stderr]), flush=True)


def _server(folder):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    # `-P` keeps this folder, whose modules would hide others, off the path.
    return subprocess.Popen([sys.executable, "-P", __file__], env=os.environ | {"PYTHONPATH": str(folder)}, **pipes)


def _ask(server, *question):
    print(json.dumps(question), file=server.stdin, flush=True)
    return json.loads(server.stdout.readline())


def _measure(servers, table, method, n_keys):
    """For each server: the first call's seconds, the median of the others, and the mean squared error bar."""
    seconds, errors = np.transpose([[_ask(s, table, method, seed) for s in servers] for seed in range(n_keys + 1)])
    return seconds[:, 0], np.median(seconds[:, 1:], axis=1), np.mean(errors**2, axis=1)


def against_release():
    from jaxis.bench.timing import report

    archive, rows = subprocess.check_output(["git", "archive", RELEASE, "jaxis"], cwd=ROOT), []
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        with _server(folder) as released, _server(ROOT) as ours:
            for table in TABLES:
                crude = _measure((released, ours), table, "crude", 8)[1]
                first, auto, variance = _measure((released, ours), table, "auto", N_KEYS)
                rows.append([theirs / mine for theirs, mine in (first, crude, auto, variance, auto * variance)])
    names = [*(f"table {table + 1}" for table in TABLES), "geometric mean"]
    rows.append(np.exp(np.log(rows).mean(axis=0)))
    header = ["contract", "first auto call", "crude speed", "auto speed", "auto variance", "auto time to accuracy"]
    report(
        f"Gains over commit {RELEASE}, at 2^20 paths", header, [[n, *row] for n, row in zip(names, rows, strict=True)]
    )


if __name__ == "__main__":
    serve()
