"""Execute the notebooks, and fail if a cell raises.

    python notebooks/run.py [--store] [NOTEBOOK ...]

Each runs in an empty folder, on this interpreter. With ``--store`` its outputs replace the stored
ones, and the pictures that it saved replace those in docs/images.
"""

import argparse
import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

HERE = Path(__file__).resolve().parent
CELL_SECONDS = 600


def execute(path: Path, store: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(
            notebook, timeout=CELL_SECONDS, record_timing=False, coalesce_streams=True
        )
        client.km = client.create_kernel_manager()
        # A kernel that the user has installed under the same name may be another Python.
        client.km.kernel_spec_manager.kernel_dirs = []
        if os.name == "posix":  # sockets in the folder, so that no port is opened
            client.km.transport, client.km.ip = "ipc", str(Path(folder, "kernel"))
        client.execute(cwd=folder, cleanup_kc=True)
        if store:
            nbformat.write(notebook, path)
            for picture in Path(folder).glob("*.png"):
                shutil.copy(picture, HERE.parent / "docs" / "images")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(HERE.glob("*.ipynb")))
    parser.add_argument("--store", action="store_true", help="keep the outputs")
    arguments = parser.parse_args()
    failed = False
    for path in arguments.notebooks:
        start = time.perf_counter()
        try:
            execute(path, arguments.store)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            print(f"{path.name}: FAILED\n{error}", flush=True)
            failed = True
        else:
            print(f"{path.name}: passed in {time.perf_counter() - start:.0f} s", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
