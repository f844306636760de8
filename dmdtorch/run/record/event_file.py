"""The framing of TensorBoard's event files, and the event that holds a run's settings.

TensorBoard's own helpers for these import its whole stand-in for TensorFlow, which takes longer
than all the logging of a run.
"""

import hashlib
import json
import struct
import time
from collections.abc import Mapping

from tensorboard.compat.proto.summary_pb2 import Summary, SummaryMetadata
from tensorboard.compat.proto.tensor_pb2 import TensorProto
from tensorboard.compat.proto.types_pb2 import DT_FLOAT
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

_CASTAGNOLI = 0x82F63B78
_ALL_BITS = 0xFFFFFFFF


def _remainder(byte: int) -> int:
    for _ in range(8):
        byte = byte >> 1 ^ _CASTAGNOLI * (byte & 1)
    return byte


_REMAINDERS = [_remainder(byte) for byte in range(256)]


def _checksum(data: bytes) -> bytes:
    """CRC-32C, rotated and offset as the TFRecord format asks."""
    crc = _ALL_BITS
    for byte in data:
        crc = _REMAINDERS[crc & 0xFF ^ byte] ^ crc >> 8
    crc ^= _ALL_BITS
    return struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) & _ALL_BITS)


def framed(event: bytes) -> bytes:
    length = struct.pack("<Q", len(event))
    return length + _checksum(length) + event + _checksum(event)


def settings_summary(settings: Mapping[str, bool | float | str]) -> Summary:
    """What the HParams tab lists for a run. Runs with equal settings form one group there."""
    content = HParamsPluginData()
    session = content.session_start_info
    session.group_name = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()
    session.start_time_secs = time.time()
    for name, value in settings.items():
        kind = (
            "bool" if isinstance(value, bool) else "string" if isinstance(value, str) else "number"
        )
        setattr(session.hparams[name], f"{kind}_value", value)
    plugin = SummaryMetadata.PluginData(plugin_name="hparams", content=content.SerializeToString())
    summary = Summary()
    summary.value.add(
        tag="_hparams_/session_start_info",
        metadata=SummaryMetadata(plugin_data=plugin),
        tensor=TensorProto(dtype=DT_FLOAT, tensor_shape={"dim": [{"size": 0}]}),
    )
    return summary
