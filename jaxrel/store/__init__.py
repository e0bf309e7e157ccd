"""Result files: their format, writing them so that a kill loses nothing, and opening them."""

from jaxrel.store.layout import FORMAT_VERSION, Column, Key, Layout, dataset_path, members
from jaxrel.store.reader import open_file

__all__ = ["FORMAT_VERSION", "Column", "Key", "Layout", "dataset_path", "members", "open_file"]
