"""The file that `pages.logo` names. It is written into each page, so that a page loads nothing else."""

import base64
import re

from caravel_billing.base.errors import ConfigError
from caravel_billing.config.sections import Config

MAX_BYTES = 100_000
_TYPES = {
    "image/png": rb"\x89PNG",
    "image/jpeg": rb"\xff\xd8\xff",
    "image/gif": rb"GIF8",
    "image/webp": rb"RIFF....WEBP",
    "image/svg+xml": rb"(\xef\xbb\xbf)?\s*(<.*)?<svg",
}


def logo_url(config: Config) -> str | None:
    """A `data:` URL. Raises `ConfigError`, so that a slip shows at the start."""
    if not (path := config.pages.logo):
        return None
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError([f"pages.logo: {path} cannot be read ({error.strerror}): name a file"]) from None
    if len(data) > MAX_BYTES:
        raise ConfigError([f"pages.logo: {path} is over 100 kB: shrink it to about 100 pixels high"])
    for media_type, opening in _TYPES.items():
        if re.match(opening, data, re.DOTALL):
            return f"data:{media_type};base64,{base64.b64encode(data).decode()}"
    raise ConfigError([f"pages.logo: {path} is not a PNG, JPEG, GIF, WebP or SVG picture: save it as one"])
