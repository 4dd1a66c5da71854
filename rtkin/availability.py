"""One-line errors for the parts that need 64-bit Linux and the C extensions: the controller and the simulator."""

from typing import Any, NoReturn

from .errors import PlatformError


def _missing_requirement() -> str | None:
    from firmware_bridge.availability import missing_requirement

    return missing_requirement()


def require_runtime(user: str) -> None:
    """Raise `PlatformError` unless the controller and the simulator can run. `user` starts the message."""
    if missing := _missing_requirement():
        raise PlatformError(f"{user} {missing}")


def placeholder(package: str, name: str) -> type | None:
    """None if the runtime is there. Otherwise a class that can be imported, and raises when it is called."""
    if not (missing := _missing_requirement()):
        return None
    message = f"{package}.{name} {missing}"

    def refuse(*arguments: Any, **options: Any) -> NoReturn:
        raise PlatformError(message)

    return type(name, (), {"__new__": refuse, "__doc__": message, "__module__": package})
