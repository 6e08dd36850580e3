"""Writes `.vital` files packet by packet, so that tracks can be interleaved as a recorder does."""

import gzip
import struct


def packet(kind, body):
    return struct.pack("<BI", kind, len(body)) + body


def _text(text):
    return struct.pack("<I", len(text)) + text.encode()


def device_packet(device, name):
    return packet(9, struct.pack("<I", device) + _text(name) + _text(name))


def track_packet(track, name, unit="", fs_hz=0, gain=1, device=0, stored_as=5):
    """Declare a wave, by default of 16-bit counts. With no rate, it is a track of numbers."""
    start = struct.pack("<HBB", track, *((1, stored_as) if fs_hz else (2, 1)))
    rest = struct.pack("<ffIfddBI", 0, 0, 0, fs_hz, gain, 0, 0, device)
    return packet(0, start + _text(name) + _text(unit) + rest)


def wave_packet(track, time_s, samples):
    return packet(1, struct.pack("<HdHI", 10, time_s, track, len(samples)) + samples.tobytes())


def number_packet(track, time_s, value):
    return packet(1, struct.pack("<HdHf", 10, time_s, track, value))


def write_packets(path, packets):
    header = b"VITA" + struct.pack("<IH", 3, 10) + bytes(10)
    path.write_bytes(gzip.compress(header + b"".join(packets), 6, mtime=0))
    return path
