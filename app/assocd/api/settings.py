"""The argument of `create_app`, and the limits that it holds, under the names by which they were released."""

from assocd.settings import Settings, SettingsError, load_settings
from assocd.wire.limits import RequestLimits

__all__ = ["RequestLimits", "Settings", "SettingsError", "load_settings"]
