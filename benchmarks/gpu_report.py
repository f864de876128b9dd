"""Compile jaxis for an H100 with no GPU at hand, and count what the compiler made of it. Nothing is run or timed.

    make gpu-report, or python -m benchmarks.gpu_report [name ...]

Bytes are those of every kernel's operands and results, on a device that draws one block of 2^20 paths, over those
paths. A loop is open if its length depends on the data, so that each turn waits for the host. Its body counts once,
as does each branch, even if a typical run never enters it.
"""

import argparse
import math
import os
import re
import time

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import jaxis
from jaxis.bench.timing import report
from jaxis.demo.cases import build, middle_strikes

BLOCK = 2**20
NAME = r"%[\w.\-]+"
H100 = """gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048 core_count: 132 fpus_per_core: 128
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 device_memory_size: 84929347584 clock_rate_ghz: 1.98
  cuda_compute_capability { major: 9 } }
platform_name: "CUDA" dnn_version_info { major: 9 minor: 7 } runtime_version { major: 12 minor: 8 }
device_description_str: "NVIDIA H100 80GB HBM3"
"""

MARKET, JUMPS = {"spot": 100, "rate": 0.05}, {"jump_intensity": 0.5, "jump_mean": -0.1, "jump_std": 0.15}
VARIANCE = {"variance": 0.04, "kappa": 1.5, "long_variance": 0.04, "vol_of_vol": 0.4, "spot_vol_correlation": -0.7}
MODELS = {
    "Merton": build(middle_strikes()[0]["model"]),
    "BlackScholes": jaxis.BlackScholes(**MARKET, sigma=0.2),
    "Kou": jaxis.Kou(**MARKET, sigma=0.16, jump_intensity=1, p_up=0.4, eta_up=10, eta_down=5),
    "BNS": build(middle_strikes()[1]["model"]),
    "Heston": jaxis.Heston(**MARKET, **VARIANCE),
    "Bates": jaxis.Bates(**MARKET, **VARIANCE, **JUMPS),
}
OPTION = build(middle_strikes()[0]["option"])


def h100_mesh(n_devices):
    topology = topologies.get_topology_desc("h100", "cuda", target_config=H100, topology=f"1x1x{n_devices}")
    return jax.sharding.Mesh(topology.devices, "paths")


def n_bytes(shapes):
    def width(name):
        return 1 if name == "pred" else int(re.sub(r"\D", "", name) or 0) / 8

    arrays = re.findall(r"(\w+)\[([\d,]*)\]", shapes)
    return sum(width(name) * math.prod(int(n) for n in sizes.split(",") if n) for name, sizes in arrays)


def counts(text):
    """Kernels, open loops and bytes a path, from a compiled program."""
    bodies = dict(re.findall(rf"^(?:ENTRY )?({NAME}) \(.*?\{{\n(.*?)^\}}", text, re.S | re.M))
    pending, kernels, traffic = [(re.search(rf"^ENTRY ({NAME})", text, re.M)[1], 1)], 0, 0
    while pending:
        name, turns = pending.pop()
        lines = re.findall(rf"^\s+(?:ROOT )?({NAME}) = (.*?) ([\w\-]+)\((.*?)\)(.*)", bodies[name], re.M)
        shapes = {line[0]: line[1] for line in lines}
        for _, shape, operation, operands, rest in lines:
            if operation in ("fusion", "custom-call", "sort", "copy"):
                kernels += 1
                traffic += turns * sum(map(n_bytes, [shape, *(shapes.get(o, "") for o in re.findall(NAME, operands))]))
            elif operation in ("while", "conditional", "call"):
                known = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                inner_turns = turns * int(known[1] if known else 1)
                pending += [(inner, inner_turns) for inner in re.findall(NAME, rest) if inner in bodies]
    open_loops = sum(" while(" in line and "known_trip_count" not in line for line in text.splitlines())
    return kernels, open_loops, traffic / BLOCK


def compiled(model, what, n_devices):
    mesh, method = h100_mesh(n_devices), jaxis.Method(tilt=()) if what == "crude" else "auto"

    def value(model, key):
        settings = {"method": method, "n_paths": n_devices * BLOCK, "block_size": BLOCK, "mesh": mesh}
        return jaxis.price(key, model, OPTION, **settings).value

    def placed(x):
        return jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x), sharding=jax.NamedSharding(mesh, jax.P()))

    arguments, started = jax.tree.map(placed, (model, jax.random.PRNGKey(0))), time.process_time()
    program = jax.jit(jax.grad(value) if what == "gradient" else value).lower(*arguments).compile()
    seconds = time.process_time() - started
    return *counts(program.as_text()), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="name", help=f"any of {', '.join(MODELS)}; by default all")
    chosen = parser.parse_args().names or MODELS
    if unknown := set(chosen) - set(MODELS):
        parser.error(f"no model {unknown.pop()!r}; choose from {', '.join(MODELS)}")
    header = ["program", "devices", "kernels", "open loops", "bytes a path", "CPU seconds to compile"]
    for name in chosen:
        programs = [("crude", 1)] * (name == "Merton") + [(what, n) for what in ("auto", "gradient") for n in (1, 8)]
        rows = [[what, n_devices, *compiled(MODELS[name], what, n_devices)] for what, n_devices in programs]
        report(f"Table 1's Asian under {name}: counts from XLA's compiler for an H100", header, rows)
        jax.clear_caches()


if __name__ == "__main__":
    main()
