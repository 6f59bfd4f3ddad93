"""Version 5 of Cassandra's protocol wraps frames in segments with checksums, once the first greeting is over.

The driver gives each frame a segment of its own, copies its whole buffer for each frame that it reads, and loses a
segment's header that arrives in two pieces. This uses its codec without those costs.
"""

import struct
from collections.abc import Iterable, Iterator
from io import BytesIO
from typing import NamedTuple

from cassandra.connection import PROTOCOL_VERSION_MASK
from cassandra.connection import segment_codec_no_compression as _codec
from cassandra.segment import Segment

_FRAME_HEADER = struct.Struct(">BBhBI")
_SEGMENT_HEADER_BYTES: int = _codec.header_length_with_crc


class FrameHeader(NamedTuple):
    version: int
    flags: int
    stream: int
    opcode: int


def in_segments(frames: Iterable[bytes]) -> bytes:
    """Frames share a segment while they fit. The codec spreads a frame that fits in none over several."""
    segments, payload = BytesIO(), bytearray()
    for frame in frames:
        if payload and len(payload) + len(frame) > Segment.MAX_PAYLOAD_LENGTH:
            _codec.encode(segments, payload)
            payload = bytearray()
        payload += frame
    if payload:
        _codec.encode(segments, payload)
    return segments.getvalue()


class FrameReader:
    def __init__(self) -> None:
        self._segments = bytearray()
        self._frames = bytearray()

    def feed(self, data: bytes, segmented: bool) -> Iterator[tuple[FrameHeader, bytes]]:
        """The frames that these bytes complete, each with its body."""
        frames = self._frames
        if segmented:
            self._unwrap(data)
        else:
            frames += data
        while len(frames) >= _FRAME_HEADER.size:
            version, flags, stream, opcode, length = _FRAME_HEADER.unpack_from(frames)
            end = _FRAME_HEADER.size + length
            if len(frames) < end:
                return
            body = bytes(frames[_FRAME_HEADER.size : end])
            del frames[:end]
            yield FrameHeader(version & PROTOCOL_VERSION_MASK, flags, stream, opcode), body

    def _unwrap(self, data: bytes) -> None:
        segments = self._segments
        segments += data
        while len(segments) >= _SEGMENT_HEADER_BYTES:
            header = _codec.decode_header(BytesIO(segments[:_SEGMENT_HEADER_BYTES]))
            end = header.segment_length
            if len(segments) < end:
                return
            self._frames += _codec.decode(BytesIO(segments[_SEGMENT_HEADER_BYTES:end]), header).payload
            del segments[:end]
