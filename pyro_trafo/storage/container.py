"""One safetensors file with a JSON document in its header, written atomically and checked on reading."""

import contextlib
import hashlib
import json
import os
import secrets
import shutil
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ..errors import FileFormatError
from ..version import __version__

FORMAT, FORMAT_VERSION = "pyro-trafo", 1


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


def read(path: str | os.PathLike[str]) -> tuple[Any, dict[str, Tensor]]:
    name = repr(os.fspath(path))
    Path(path).open("rb").close()
    try:
        with safetensors.safe_open(path, "pt") as stored:
            metadata = stored.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise FileFormatError(f"{name} is a safetensors file, but not one that {FORMAT} saved.")
            version = metadata.get("format_version", "")
            if not version.isdecimal() or not 1 <= int(version) <= FORMAT_VERSION:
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
    return json.loads(text), tensors


def _digest(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for key, tensor in sorted(tensors.items()):
        digest.update(f"{key}{tensor.dtype}{list(tensor.shape)}".encode())
        if tensor.numel():
            digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()
