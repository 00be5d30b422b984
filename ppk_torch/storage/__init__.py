"""The model file: JSON and arrays in one safetensors file, as docs/model-file.md describes.

Every key of the format is spelled out here, so that renaming a field cannot change it unseen.
"""
