"""PNG files, which hold one grey image each.

The chunks that describe a display (gAMA, sRGB and iCCP) are not applied. Imaging libraries add them to every file that
they write, including 16-bit detector readings that are linear in the intensity.
"""

import struct
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dbt_lightning.errors import InputError
from dbt_lightning.io.formats.contents import EXIF_ORIENTATION, Contents, Stored, parsing, upright

if TYPE_CHECKING:
    from PIL.PngImagePlugin import PngImageFile

KIND = "PNG"
SIGNATURE = b"\x89PNG\r\n\x1a\n"
_GREY, _PALETTE = 0, 3  # two of the header's colour types


def _header(path: Path) -> tuple[int, int, int, int]:
    """The width, the height, the bits of a sample and the colour type."""
    with path.open("rb") as file:
        return struct.unpack(">IIBB", file.read(26)[16:].ljust(10, b"\0"))


def looks_like_preview(path: Path) -> bool:
    """Whether this is a picture in colour or of 8 bits. A file that is cut off inside its header is not."""
    return _header(path)[2:] not in ((16, _GREY), (0, 0))


def open_png(path: Path) -> Contents:
    width, height, bits, colour_type = _header(path)
    with parsing(path, KIND), _opened(path) as image:
        frames, gamma = image.n_frames, image.info.get("gamma", 1.0)
        has_display_curve = gamma != 1 or "srgb" in image.info or "icc_profile" in image.info
        orientation = image.getexif().get(EXIF_ORIENTATION, 1) if "exif" in image.info else 1
    if frames > 1:
        raise InputError(f"{path} is an animated PNG, which is not read. Save each image in a file of its own.")
    if bits == 16 and colour_type != _GREY:  # Pillow would keep only the upper 8 bits
        raise InputError(f"{path} has several 16-bit channels, which are not read. Save it as a 16-bit grey image.")
    dtype = np.dtype(np.uint16 if bits == 16 else np.uint8)
    stored = upright(Stored(path, KIND, (height, width), dtype, partial(_pixels, path)), orientation)
    return replace(Contents.single(stored, images=True), is_for_display=bits < 16 and has_display_curve)


def _opened(path: Path) -> "PngImageFile":
    """`Image.open` has a size limit of its own, which is lower than ours."""
    from PIL.PngImagePlugin import PngImageFile

    return PngImageFile(path)


def _pixels(path: Path) -> np.ndarray:
    _, _, bits, colour_type = _header(path)
    with _opened(path) as image:
        image.verify()  # only this checks the pixels' checksums
    with _opened(path) as image:
        values = np.asarray(image)
        if colour_type == _GREY:
            # Pillow stretches 2-bit and 4-bit values to the range of 8 bits, which would change labels.
            stretch = 255 // (2**bits - 1) if bits in (2, 4) else 1
            return (values // stretch).astype(np.uint16 if bits == 16 else np.uint8)
        channels = np.asarray(image.convert("RGBA"))
    if (channels[..., :3] == channels[..., :1]).all() and (channels[..., 3] == 255).all():
        return channels[..., 0]
    if colour_type == _PALETTE:  # labels, each with a colour to show it in
        return values
    raise InputError(f"{path} is a colour picture. Export the original grey values instead.")
