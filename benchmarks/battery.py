"""The dieharder battery on the random stream, in the orders in which it is consumed. It needs `dieharder`.

python -m benchmarks.battery [order ...]
"""

import argparse
import contextlib
import itertools
import subprocess

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.noise.stream import N_SEED_WORDS, Stream

BLOCK = 2**15


def seeds(number):
    """Those of the 32 replicates of the estimate, for `jax.random.key(number)`."""
    return jax.random.bits(jax.random.split(jax.random.key(number))[1], (32, N_SEED_WORDS), jnp.uint32)


def by_path(turn):
    """One coordinate along a replicate's 2^31 paths, and then the next coordinate."""
    coordinate, start = jnp.divmod(turn, 2**13)
    firsts = (8 * start + jnp.arange(8, dtype=jnp.uint32)) * BLOCK
    return jax.vmap(lambda first: Stream(seeds(0)[0], first, BLOCK).words(coordinate))(firsts)


def by_coordinate(turn):
    """A path's 64 coordinates in each of two sources, and then the next path."""
    streams = [Stream(seeds(1)[0], turn * 2048, 2048, source) for source in range(2)]
    return jnp.concatenate([stream.words(np.arange(64, dtype=np.uint32)) for stream in streams]).T


def by_key(turn):
    """One uniform under the 32 replicates of keys 0 to 255, and then the next of 32 coordinates or the next path."""
    all_seeds = jax.vmap(seeds)(jnp.arange(256)).reshape(-1, N_SEED_WORDS)
    return jax.vmap(lambda seed: Stream(seed, turn, 1).words(np.arange(32, dtype=np.uint32)), out_axes=-1)(all_seeds)


ORDERS = {"paths": by_path, "coordinates": by_coordinate, "keys": by_key}


# All that `dieharder -a` runs, as (test, tuple size), but for lagged sums beyond a lag of 7, which take hours.
TUPLE_SIZES = {200: range(1, 13), 201: range(2, 6), 202: range(2, 6), 203: range(8)}
TESTS = [(test, size) for test in (*range(18), 100, 101, 102, *range(200, 210)) for size in TUPLE_SIZES.get(test, [0])]


def run(order, tests=TESTS):
    words, turns = jax.jit(ORDERS[order]), itertools.count()
    for test, size in tests:
        # `-Y 1` adds samples to a weak result until it passes or fails. `-D` picks the columns.
        command = f"dieharder -g 200 -d {test} -n {size} -Y 1 -D 408".split()
        with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0) as child, contextlib.suppress(BrokenPipeError):
            while True:
                child.stdin.write(np.asarray(words(np.uint32(next(turns)))).data)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("orders", nargs="*", metavar="order", help=f"any of {', '.join(ORDERS)}; by default all")
    for order in parser.parse_args().orders or ORDERS:
        print(f"By {order}", flush=True)
        run(order)
