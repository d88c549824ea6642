"""Each host lays out its own lanes of a job, so with other inputs they would mix two fits."""

import numpy as np
from jaxtyping import PyTree

from svjax.running.checkpoint_file import digest
from svjax.running.placement import Hosts


def require_same_on_all(hosts: Hosts, parts: dict[str, PyTree]) -> None:
    """Every host must call this, and all raise if one differs."""
    if not hosts.several:
        return
    from jax.experimental.multihost_utils import process_allgather

    own = np.array([np.frombuffer(bytes.fromhex(digest(p)), np.uint32) for p in parts.values()])
    differs = (process_allgather(own) != own).any(axis=(0, 2))
    if names := [name for name, flag in zip(parts, differs, strict=True) if flag]:
        raise ValueError(
            f"The hosts differ in their {', and in their '.join(names)}. Give each the same files "
            "and arguments. Unlike processors can round otherwise: there, share the returns and "
            "not the prices."
        )
