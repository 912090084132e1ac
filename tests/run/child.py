"""A run in a process of its own: `python -m tests.run.child OUT.npz SETTINGS_AS_JSON`."""

import json
import resource
import sys

import jax
import numpy as np

from pkjax.run import checkpoint, loop
from tests.run.toy import GROWER, arrays, run_toy


def hurry(patch=setattr):
    """Chunks of a few draws, and a save after nearly each."""
    patch(loop, "SECONDS_PER_CHUNK", 0.001)
    patch(checkpoint, "SECONDS_BETWEEN_SAVES", 0.0)
    patch(checkpoint, "LARGEST_SHARE_OF_TIME", 1.0)


def main(out, *, host=None, num_devices=1, largest_file=None, hurried=True, **options):
    jax.config.update("jax_num_cpu_devices", num_devices)
    if host is not None:
        jax.distributed.initialize(
            coordinator_address=f"127.0.0.1:{host['port']}",
            coordinator_bind_address=f"127.0.0.1:{host['port']}",
            num_processes=2,
            process_id=host["index"],
            local_device_ids=[0],
            cluster_detection_method="deactivate",
            initialization_timeout=120,
            heartbeat_timeout_seconds=host["patience"],
            shutdown_timeout_seconds=host["patience"],
        )
    if largest_file is not None:
        jax.config.update("jax_enable_compilation_cache", False)
        sys.excepthook = lambda kind, error, _: print(error, file=sys.stderr)  # a short file too
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))
    if hurried:
        hurry()
    post = run_toy(GROWER, **options)
    np.savez(out, **arrays(post))
    print(json.dumps({"interrupted": post.run.interrupted, "devices": jax.device_count()}))


if __name__ == "__main__":
    main(sys.argv[1], **json.loads(sys.argv[2]))
