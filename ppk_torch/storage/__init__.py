"""The model file: JSON and arrays in one safetensors file. See docs/reference/model-file.md.

Every key of the format is spelled out here, so that renaming a field cannot change it unseen.
"""
