"""Python prefers the C extension of the same name, so it imports this only if the extension was not built."""

from typing import Any

from firmware_bridge.availability import extension_not_built

ffi: Any
lib: Any

raise extension_not_built(__name__)
