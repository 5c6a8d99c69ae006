"""One run on all devices. With ``both``, on two processes, inside a new network namespace."""

import fcntl
import json
import socket
import struct
import subprocess
import sys

_SET_INTERFACE_FLAGS, _UP = 0x8914, 1


def start_both():
    socket.sethostname("localhost")
    with socket.socket() as handle:
        fcntl.ioctl(handle, _SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", _UP))
    workers = [
        subprocess.Popen([sys.executable, __file__, rank], stdout=subprocess.PIPE, text=True)
        for rank in "01"
    ]
    try:
        first, second = (worker.communicate(timeout=250)[0].splitlines()[-1] for worker in workers)
    finally:
        for worker in workers:
            worker.kill()
    assert first == second
    print(first)


def simulate(rank):
    import jax

    import aoi_jax as aoi

    if rank is not None:
        address = "127.0.0.1:29500"
        jax.distributed.initialize(
            address,
            2,
            rank,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    run = aoi.simulate(aoi.Line(1.0, [1.0, 0.5, 0.25]), 3, paths=1001, updates=300)
    found = {"mean": list(run.age.mean), "stderr": list(run.age.stderr), "devices": run.devices}
    print(json.dumps(found))


if __name__ == "__main__":
    if sys.argv[1:] == ["both"]:
        start_both()
    else:
        simulate(int(sys.argv[1]) if sys.argv[1:] else None)
