"""One safetensors file with a JSON document in its header, written atomically and checked on reading."""

import contextlib
import hashlib
import json
import math
import os
import secrets
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ..errors import FileFormatError
from ..version import __version__

FORMAT, FORMAT_VERSION = "pyro-trafo", 2


def pack(record: dict[str, Any]) -> tuple[Any, dict[str, Tensor]]:
    """A record as a JSON document and tensors. Each array gives way to its name, which is its path in the record."""
    tensors: dict[str, Tensor] = {}

    def packed(value: Any, path: str) -> Any:
        if isinstance(value, np.ndarray | Tensor):
            tensor = torch.from_numpy(value.copy()) if isinstance(value, np.ndarray) else value
            name = path if path not in tensors else f"{path}#{len(tensors)}"
            tensors[name] = tensor.detach().to("cpu", copy=True).contiguous()
            return name
        if isinstance(value, dict):
            return {key: packed(item, f"{path}/{key}") for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [packed(item, f"{path}/{j}") for j, item in enumerate(value)]
        if isinstance(value, slice):
            return [int(value.start), int(value.stop)]
        value = value.item() if isinstance(value, np.generic) else value
        return str(value) if isinstance(value, float) and not math.isfinite(value) else value

    return packed(record, ""), tensors


def write(path: str | os.PathLike[str], document: Any, tensors: dict[str, Tensor]) -> None:
    text = json.dumps(document, allow_nan=False, separators=(",", ":"))
    metadata = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "written_by": __version__,
        "document": text,
        "sha256": _digest(text, tensors),
    }
    content, target = safetensors.torch.save(tensors, metadata), Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(path)!r}: the folder {str(target.parent)!r} does not exist.")
    # The earlier file is only replaced by one that is complete on disk.
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> tuple[Any, dict[str, Tensor], int]:
    """The document, the tensors, and the version of the format."""
    name = repr(os.fspath(path))
    Path(path).open("rb").close()
    try:
        with safetensors.safe_open(path, "pt") as stored:
            metadata = stored.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise FileFormatError(f"{name} is a safetensors file, but not one that {FORMAT} saved.")
            version = metadata.get("format_version", "")
            if version not in map(str, range(1, FORMAT_VERSION + 1)):
                raise FileFormatError(
                    f"{name} has format version {version}, from {FORMAT} {metadata.get('written_by')}. This is "
                    f"{__version__}, which reads up to version {FORMAT_VERSION}. Upgrade to a newer release."
                )
            tensors = {key: stored.get_tensor(key).clone() for key in stored.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise FileFormatError(f"{name} is truncated, or is not a file that {FORMAT} saved ({error}).") from None
    text = metadata.get("document", "")
    if metadata.get("sha256") != _digest(text, tensors):
        raise FileFormatError(f"{name} is damaged: its checksum does not match its content.")
    try:
        return json.loads(text), tensors, int(version)
    except (ValueError, RecursionError) as error:
        raise FileFormatError(f"{name} does not hold a model that can be read: {error}") from None


def _digest(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for key, tensor in sorted(tensors.items()):
        digest.update(f"{key}{tensor.dtype}{list(tensor.shape)}".encode())
        if tensor.numel():
            digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()
