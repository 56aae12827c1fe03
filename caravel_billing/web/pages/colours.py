"""The operator's one colour, made readable on the light page and on the dark one."""

Rgb = tuple[int, ...]

MIN_CONTRAST = 4.5  # WCAG's level AA for text
_BLACK, _WHITE = (0, 0, 0), (255, 255, 255)
_DARK_CARD = (0x1B, 0x1E, 0x26)


def accent_style(colour: str) -> str:
    """CSS that follows the built-in style. Text has least contrast on the wash, so that decides."""
    rgb = tuple(bytes.fromhex(colour[1:]))
    light, dark = _variables(rgb, _WHITE, _BLACK), _variables(rgb, _DARK_CARD, _WHITE)
    return f":root {{ {light} }} @media (prefers-color-scheme: dark) {{ :root {{ {dark} }} }}"


def contrast(one: Rgb, other: Rgb) -> float:
    darker, lighter = sorted(map(_luminance, (one, other)))
    return (lighter + 0.05) / (darker + 0.05)


def _variables(colour: Rgb, card: Rgb, towards: Rgb) -> str:
    wash = _mixed(card, colour, 0.08)
    shades = (_mixed(colour, towards, step / 50) for step in range(51))
    # The margin is for the page's own background, which is a little off white.
    accent = next(shade for shade in shades if contrast(shade, wash) >= MIN_CONTRAST + 0.5)
    return f"--accent: #{bytes(accent).hex()}; --wash: #{bytes(wash).hex()};"


def _mixed(base: Rgb, added: Rgb, share: float) -> Rgb:
    return tuple(round(a + (b - a) * share) for a, b in zip(base, added, strict=True))


def _luminance(colour: Rgb) -> float:
    red, green, blue = (
        c / 12.92 if c <= 0.04045 else ((c + 0.055) / 1.055) ** 2.4 for c in (each / 255 for each in colour)
    )
    return 0.2126 * red + 0.7152 * green + 0.0722 * blue
