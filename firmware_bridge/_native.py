"""Python prefers the C extension of the same name, so it imports this only if the extension was not built."""

from .availability import extension_not_built

raise extension_not_built(__name__)
