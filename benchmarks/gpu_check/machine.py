"""What the check runs on."""

import platform

import jax

import svjax


def described() -> dict[str, str]:
    device = jax.devices()[0]
    versions = {"svjax": svjax.__version__, "jax": jax.__version__}
    about = {"platform": device.platform, "device": device.device_kind}
    return about | versions | {"python": platform.python_version()}
