"""`localize --sample` on two hosts with separate caches, against one rank. Run it as root, without mpirun.

The hosts are two network namespaces, joined to each other and to nothing else. Each has its own name,
shared memory and caches. Every run computes the lead field, and a last one reuses the first host's.
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
from support.measuring import BIN
from support.sample_subject import SURFACES, folder

# They exist only inside the two namespaces.
ADDRESSES = {"host-a": "192.0.2.1", "host-b": "192.0.2.2"}
PATIENCE = 600  # seconds a run

# Stands in for ssh: `enter -x HOST COMMAND`. All that it mounts ends with the command.
ENTER = """#!/bin/sh
host=$2
shift 2
exec ip netns exec {prefix}$host unshare --uts --ipc --mount sh -ec '
  hostname $0
  mount --bind {scratch}/hosts /etc/hosts
  mount --bind {scratch}/$0 {scratch}/caches
  mount -t tmpfs shm /dev/shm
  eval "exec $1"' $host "$*"
"""


@contextmanager
def two_hosts(scratch: Path) -> Iterator[Path]:
    """Yield the program that runs a command on one of them."""

    def ip(line: str) -> None:
        subprocess.run(["ip", *line.split()], check=True)

    prefix = f"eegmeg-{os.getpid()}-"
    with ExitStack() as stack:
        for host in ADDRESSES:
            ip(f"netns add {prefix}{host}")
            stack.callback(ip, f"netns delete {prefix}{host}")
            (scratch / host).mkdir()
        ip(f"-n {prefix}host-a link add eth0 type veth peer name eth0 netns {prefix}host-b")
        for host, address in ADDRESSES.items():
            for line in (f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up"):
                ip(f"-n {prefix}{host} {line}")
        names = {"localhost": "127.0.0.1"} | ADDRESSES
        (scratch / "hosts").write_text("".join(f"{address} {name}\n" for name, address in names.items()))
        (scratch / "caches").mkdir()
        (enter := scratch / "enter").write_text(ENTER.format(prefix=prefix, scratch=scratch))
        enter.chmod(0o700)
        yield enter


def localize(enter: Path, hosts: list[str]) -> tuple[np.ndarray, str]:
    """Return each source's place and radius in mm and its probability, and the run's messages."""
    data, output = folder(), enter.with_name("results")
    command = ["timeout", "--kill-after", 10, PATIENCE]
    if len(hosts) > 1:
        command += [BIN / "mpirun", "-launcher", "ssh", "-launcher-exec", enter, "-hosts", ",".join(hosts)]
        command += ["-n", len(hosts)]
    command += [sys.executable, "-m", "eegmeg_fenicsx.cli", "localize", data / "sample-ave.fif.gz"]
    command += ["--condition", "Right Auditory", "--window", 70, 120, "--bad", "MEG 2443", "--bad", "EEG 053"]
    command += [word for name in SURFACES for word in ("--head", data / name)]
    command += ["--trans", data / "sample-trans.fif", "--size", 10, "--grid", 12, "--sample", "-o", output]
    caches = dict.fromkeys(("XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "EEGMEG_CACHE"), enter.with_name("caches"))
    done = subprocess.run(
        [enter, "-x", hosts[0], shlex.join(map(str, command))],
        # Both hosts have this machine's cores, so each keeps to one.
        env={"MPIR_CVAR_CH4_NETMOD": "ofi", "OMP_NUM_THREADS": "1"} | os.environ | caches,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        sys.exit(f"The run failed with {done.returncode}:\n{done.stdout}{done.stderr}")
    peaks = json.loads((output / "summary.json").read_text())["peaks"]
    keys = ("x_mm", "y_mm", "z_mm", "credible_radius_mm", "probability")
    return np.array([[peak[key] for key in keys] for peak in peaks]), done.stdout


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=10)
    runs = parser.parse_args().runs
    with tempfile.TemporaryDirectory() as scratch, two_hosts(Path(scratch)) as enter:
        expected, _ = localize(enter, ["host-a"])
        print(f"One rank: x, y, z, radius and probability are\n{expected}", flush=True)
        if not len(expected):
            sys.exit("There is no source to compare.")
        for number in range(1, runs + 2):
            step = "computing" if number <= runs else "reusing"
            for stored in Path(scratch, "host-a").glob("lead-*") if step == "computing" else ():
                stored.unlink()
            found, messages = localize(enter, list(ADDRESSES))
            same = found.shape == expected.shape and np.allclose(found, expected, rtol=0, atol=0.01)
            print(f"Run {number}, {step} the lead field: {'the same' if same else found}", flush=True)
            if not same or f"Lead field: {step}" not in messages:
                sys.exit(messages)
        if not any(Path(scratch, "host-b").rglob("*.so")):
            sys.exit("The second host did not use a cache of its own.")


if __name__ == "__main__":
    main()
