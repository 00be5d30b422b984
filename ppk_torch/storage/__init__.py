"""The model file: JSON and arrays in one safetensors file, as docs/model-file.md describes."""

from ppk_torch.storage.state import load_state, save_state

__all__ = ["load_state", "save_state"]
