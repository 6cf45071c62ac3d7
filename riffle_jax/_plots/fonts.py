"""Fonts for names in scripts that matplotlib's own does not have."""

import unicodedata
import warnings
from collections.abc import Iterable
from contextlib import suppress
from functools import cache

import matplotlib
from matplotlib import font_manager

_CJK = {"CJK", "HIRAGANA", "KATAKANA", "HANGUL", "IDEOGRAPHIC", "FULLWIDTH", "HALFWIDTH"}


def families_for(names: Iterable[str]) -> list[str]:
    """Matplotlib's font families, then installed ones for letters that those lack.

    It warns if no installed font has some letter.
    """
    families, letters = list(matplotlib.rcParams["font.family"]), set("".join(names))
    # Unicode's categories C and Z are controls and spaces, which need no glyph.
    missing = {letter for letter in letters if unicodedata.category(letter)[0] not in "CZ"}
    for family in families:
        missing -= _letters_of(font_manager.findfont(font_manager.FontProperties(family=[family])))
    fonts = font_manager.fontManager.ttflist if missing else []
    for font in sorted(fonts, key=lambda font: ("Sans" not in font.name, font.name)):
        # A "Last Resort" font claims every letter, and draws each as a box.
        is_plain = font.style == "normal" and font.weight == 400 and "Last" not in font.name
        if missing and is_plain and (supplied := missing & _letters_of(font.fname)):
            families.append(font.name)
            missing -= supplied
    if missing:
        wanted = " and ".join(sorted({*map(_font_to_install, missing)}))
        _warn(
            f"no installed font has {''.join(sorted(missing)[:5])!r}, which will show as boxes. "
            f"Install {wanted}, and delete fontlist-*.json in {matplotlib.get_cachedir()}"
        )
    is_right_to_left = any(unicodedata.bidirectional(letter) in ("R", "AL") for letter in letters)
    if is_right_to_left and matplotlib.__version_info__ < (3, 11):
        _warn("right-to-left names are drawn backwards before matplotlib 3.11. Upgrade it")
    return families


@cache
def _letters_of(path: str) -> frozenset[str]:
    with suppress(OSError, RuntimeError):  # Removed or damaged since matplotlib listed it.
        return frozenset(map(chr, font_manager.get_font(path).get_charmap()))
    return frozenset()


def _font_to_install(letter: str) -> str:
    script = unicodedata.name(letter, "?").replace("-", " ").split()[0]
    if script in _CJK:
        return "Noto Sans CJK (Debian: fonts-noto-cjk)"
    if unicodedata.category(letter)[0] in "LM":
        return f"Noto Sans {script.title()} (Debian: fonts-noto-core)"
    return "Symbola (Debian: fonts-symbola)"


def _warn(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=3)
