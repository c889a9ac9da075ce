"""Reads the numbers that a PNG or TIFF image stores, by Pillow or else by tifffile."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, suggestion
from .grid_size import MAX_VALUES, check_shape

_CHANNELS = "red", "green", "blue", "alpha"
# The TIFF tag that says whether 0 is shown as white.
_PHOTOMETRIC = 262
# The one that says whether whole numbers have a sign.
_SAMPLE_FORMAT = 339


def read_image(path: Path, channel: str | None) -> Any:
    """With shape (rows, columns), or (pages, rows, columns). Transparent pixels are masked."""
    with warnings.catch_warnings(action="ignore"):
        pixels = _by_pillow(path)
    values = _one_channel(_by_tifffile(path) if pixels is None else pixels, channel)
    return values if len(values) > 1 else values[0]


def _check_size(pages: int, rows: int, columns: int) -> None:
    check_shape((columns, rows, pages) if pages > 1 else (columns, rows))


def _by_pillow(path: Path) -> Any:
    """With shape (pages, rows, columns, channels), or None if Pillow cannot give every digit."""
    from PIL import Image, ImageSequence, UnidentifiedImageError

    try:
        with Image.open(path, formats=["PNG", "TIFF"]) as image:
            size, pages = image.size, []
            _check_size(getattr(image, "n_frames", 1), *size[::-1])
            if len(image.getbands()) > 1 and ";16" in str(image.tile):
                return None
            for page in ImageSequence.Iterator(image):
                if page.size != size:
                    raise InputError("has pages of different sizes. Save the one that you need")
                pages.append(_stored_numbers(page))
            return np.array(pages)
    except Image.DecompressionBombError:
        raise InputError(f"has more than the limit of {MAX_VALUES:,} values") from None
    except UnidentifiedImageError:
        return None


def _stored_numbers(page: Any) -> Any:
    """Pillow gives what is to be shown, which for some TIFFs is not what was measured."""
    if page.mode in ("P", "PA", "CMYK", "YCbCr", "LAB"):
        return np.asarray(page.convert("RGBA"))
    values, tags = np.atleast_3d(np.asarray(page)), getattr(page, "tag_v2", None)
    if tags is not None and page.mode in ("L", "I"):
        sign = "i" if tags.get(_SAMPLE_FORMAT) == (2,) else "u"
        values = values.view(f"{sign}{values.itemsize}")
    is_inverted = tags is not None and tags.get(_PHOTOMETRIC) == 0 and page.mode in ("1", "L")
    return ~values if is_inverted else values


def _by_tifffile(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(2)
    if start not in (b"II", b"MM"):
        raise InputError("is damaged, or has 16-bit colours. Save one channel as a grey image")
    try:
        import tifffile
    except ImportError:
        reason = "is damaged, or has 64-bit or 16-bit colour pixels. Those need tifffile"
        raise InputError(f'{reason}: pip install "dolfinx-tfpe[tiff]"') from None
    with tifffile.TiffFile(path) as tiff:
        pages: Any = tiff.pages
        if not len(pages):
            raise InputError("is damaged: it holds no image")
        _check_size(len(pages), pages[0].imagelength, pages[0].imagewidth)
        if any(page.shape != pages[0].shape for page in pages):
            raise InputError("has pages of different sizes. Save the one that you need")
        pixels = np.array([np.atleast_3d(page.asarray()) for page in pages])
        return np.moveaxis(pixels, 1, -1) if pages[0].axes == "SYX" else pixels


def _one_channel(pixels: Any, channel: str | None) -> Any:
    """The chosen channel, or else the only one that holds any information."""
    layers = list(np.moveaxis(pixels, -1, 0))
    alpha = layers.pop() if len(layers) in (2, 4) else None
    name = channel and channel.strip().lower()
    if name and name not in _CHANNELS:
        raise InputError(f"has no channel '{channel}'. {suggestion(name, _CHANNELS)}")
    if name == "alpha":
        if alpha is None:
            raise InputError("has no alpha channel")
        return alpha
    used = [layer for layer in layers if layer.any()] or layers
    if name and len(layers) == 3:
        used = [layers[_CHANNELS.index(name)]]
    if not all(np.array_equal(layer, used[0]) for layer in used[1:]):
        raise InputError('is in colour. Choose a channel: "red", "green" or "blue"')
    return used[0] if alpha is None else np.ma.masked_where(alpha == 0, used[0])
