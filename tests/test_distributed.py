import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from npica_jax import distributed

from .common import ROOT, SIM, python


def test_a_process_gets_its_own_rows_back():
    X, weights = distributed.shard_rows(SIM.X[:251], np.arange(251))
    np.testing.assert_array_equal(distributed.local_rows(X, 251), SIM.X[:251].astype("f4"))
    np.testing.assert_array_equal(distributed.local_rows(weights, 251), np.arange(251))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["presets", "copies", "features", "meshes", "restarts"])
def test_on_four_devices(case):
    assert "equal" in python(f"from tests.sharded import *; {case}()")


# Gloo listens on whatever the host's name resolves to, so the pair gets a network of its own,
# with nothing in it but loopback.
ISOLATE = ["unshare", "--user", "--map-root-user", "--net", "--uts"]
PAIR = """
import fcntl, socket, struct, subprocess, sys
SIOCSIFFLAGS, IFF_UP = 0x8914, 1
with socket.socket() as s:
    fcntl.ioctl(s, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
socket.sethostname("localhost")
code = "from tests.sharded import *; two_processes({}, 29500)"
children = [subprocess.Popen([sys.executable, "-c", code.format(i)]) for i in range(2)]
try:
    sys.exit(any([child.wait(300) for child in children]))
finally:
    for child in children:
        child.kill()
"""


@pytest.mark.slow
def test_two_processes():
    if not shutil.which("unshare") or subprocess.run([*ISOLATE, "true"]).returncode:
        pytest.skip("needs Linux network namespaces")
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    done = subprocess.run(
        [*ISOLATE, sys.executable, "-c", PAIR], cwd=ROOT, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("equal") == 2
    assert "Process 1 was given invalid data" in done.stdout
