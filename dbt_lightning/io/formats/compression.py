"""Writing gzip quickly, for volumes that are mostly air or noise."""

import struct
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from itertools import islice

import numpy as np
import torch
from isal import isal_zlib as zlib

_HEADER = b"\x1f\x8b\x08\x00\x00\x00\x00\x00\x04\xff"  # deflate, with no name and no time (RFC 1952)
_PIECE_BYTES = 2**19


def gzipped(parts: Iterable[np.ndarray]) -> Iterator[bytes]:
    """One ordinary gzip member that holds these arrays' bytes. Its pieces are compressed on all threads, as pigz
    does."""
    flat = (np.ascontiguousarray(part).reshape(-1).view(np.uint8) for part in parts)
    pieces = (each[start : start + _PIECE_BYTES] for each in flat for start in range(0, len(each), _PIECE_BYTES))
    checksum = length = 0
    yield _HEADER
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        while batch := list(islice(pieces, 64)):
            for piece, packed in zip(batch, pool.map(_piece, batch), strict=True):
                checksum, length = zlib.crc32(piece.data, checksum), length + len(piece)
                yield packed
    yield zlib.compressobj(wbits=-15).flush() + struct.pack("<II", checksum, length % 2**32)


def _piece(piece: np.ndarray) -> bytes:
    return _deflated(piece.data) if piece.any() else _zeros(len(piece))


@lru_cache(maxsize=8)
def _zeros(count: int) -> bytes:
    return _deflated(memoryview(bytes(count)))


def _deflated(data: memoryview) -> bytes:
    """By Intel's ISA-L, which packs noise several times as fast as zlib does."""
    packer = zlib.compressobj(1, wbits=-15)
    return packer.compress(data) + packer.flush(zlib.Z_SYNC_FLUSH)
