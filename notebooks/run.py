"""Execute the notebooks from top to bottom, with this interpreter as the kernel.

python notebooks/run.py --small       # all of them, quickly
python notebooks/run.py --save 03     # one at full size, keeping its outputs
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

FOLDER = Path(__file__).resolve().parent
SECONDS_A_CELL = 900


def execute(path: Path, small: bool, save: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    # With no folders to search, the only kernel left is that of the running interpreter.
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(notebook, km=manager, timeout=SECONDS_A_CELL, record_timing=False, coalesce_streams=True)
    with tempfile.TemporaryDirectory() as sockets:
        if os.name == "posix":  # the kernel warns about plain TCP
            manager.transport, manager.ip = "ipc", os.path.join(sockets, "kernel")
        client.execute(cwd=FOLDER, env=os.environ | {"JAXIS_SMALL": str(int(small))}, cleanup_kc=True)
    if save:
        nbformat.write(notebook, path)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", help="any part of a notebook's name; by default, all")
    parser.add_argument("--small", action="store_true", help="fewer paths and programs, as JAXIS_SMALL=1 does")
    parser.add_argument("--save", action="store_true", help="write the outputs into the notebooks")
    arguments = parser.parse_args()
    small = arguments.small or os.environ.get("JAXIS_SMALL") == "1"

    paths, names = sorted(FOLDER.glob("*.ipynb")), [Path(name).name for name in arguments.names]
    for name in names:
        if not any(name in path.name for path in paths):
            parser.error(f"no notebook matches {name!r}; there are {', '.join(path.stem for path in paths)}")
    n_failed = 0
    for path in paths:
        if names and not any(name in path.name for name in names):
            continue
        started, verdict = time.perf_counter(), "ok"
        try:
            execute(path, small, arguments.save)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            print(error, file=sys.stderr)
            n_failed, verdict = n_failed + 1, "FAILED"
        print(f"{path.name}: {verdict} in {time.perf_counter() - started:.0f} s", flush=True)
    return int(n_failed > 0)


if __name__ == "__main__":
    sys.exit(main())
