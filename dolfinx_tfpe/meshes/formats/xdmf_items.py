"""XDMF's references, and its arrays: in the XML itself, in HDF5 or in a raw binary file."""

import copy
import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ...errors import InputError
from ...files.text import read_bytes
from .content import parse_xml

_NUMBER_TYPES = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
# Longer chains of references than this are circles.
_DEPTH = 20


def option(element: Element, *names: str, default: str = "") -> str:
    """An attribute's value in lower case, under the first of its names that is there."""
    return next((element.attrib[n] for n in names if n in element.attrib), default).strip().lower()


def only(element: Element, name: str, *allowed: str) -> str:
    """The attribute, which must have one of these values. The first is its default."""
    if (value := option(element, name, default=allowed[0])) not in allowed:
        raise InputError(
            f'has a {element.tag} with {name}="{element.get(name)}", which is not supported. '
            "Write it again with DOLFINx, meshio or ParaView"
        )
    return value


class XdmfFile:
    """An XDMF file, with its includes put in place."""

    def __init__(self, content: bytes, folder: Path) -> None:
        self.root, self._folder = parse_xml(content, "XDMF"), folder
        self._top = Element("document")
        self._top.append(self.root)
        for parent in list(self.root.iter()):
            parent[:] = [part for child in parent for part in self._included(child)]

    def _included(self, child: Element) -> list[Element]:
        if not child.tag.endswith("}include"):
            return [child]
        if child.get("href"):
            raise InputError(
                f"takes a part from {child.get('href')} by xi:include, which is not supported. "
                "List the files instead: the mesh, then those with its tags"
            )
        pointer = child.get("xpointer", "").strip()
        if steps := re.fullmatch(r"element\(/([\d/]+)\)", pointer):
            found = self._top
            for step in steps[1].split("/"):
                found = found[int(step) - 1]
            return [found]
        # Only a mesh's parts matter. DOLFINx points at them in files of tags that have none.
        parts = self._find(re.sub(r"^xpointer\((.*)\)$", r"\1", pointer))[:1]
        return [part for part in parts if not len(part.findall(".//Grid"))]

    def _find(self, path: str) -> list[Element]:
        try:
            return self._top.findall("." + path.strip())
        except (SyntaxError, KeyError, TypeError):
            return []

    def follow(self, element: Element) -> Element:
        """The element itself, or the one that it refers to."""
        for _ in range(_DEPTH):
            if not (path := element.get("Reference")):
                return element
            path = (element.text or "") if path.upper() == "XML" else path
            if not (found := self._find(path)):
                raise InputError(f"has a Reference to {path.strip()}, which is not in the file")
            element = found[0]
        raise InputError("has a Reference that leads in a circle")

    def arrays(self, parent: Element) -> list[np.ndarray]:
        items = self.follow(parent).findall("DataItem")
        if not items:
            raise InputError(f"has a {parent.tag} with no data")
        return [self._array(self.follow(item)) for item in items]

    def _array(self, item: Element) -> np.ndarray:
        item = copy.copy(item)
        item.set("ItemType", item.get("ItemType", item.get("Type", "Uniform")))
        only(item, "Major", "row")
        if only(item, "ItemType", "uniform", "hyperslab") == "hyperslab":
            if any("hyperslab" in option(self.follow(i), "ItemType", "Type") for i in item):
                raise InputError("has a HyperSlab within a HyperSlab, which is not supported")
            selection, source = self.arrays(item)
            start, stride, count = selection.astype(int).reshape(3, -1)
            return source[tuple(map(slice, start, start + stride * count, stride))]
        text, kind = (item.text or "").strip(), only(item, "Format", "xml", "hdf", "binary")
        shape = [int(n) for n in item.get("Dimensions", "-1").split()]
        if kind == "xml":
            values = np.array(text.split(), dtype=float).reshape(shape)
            return values.astype(np.int64) if self._number_type(item) != "f" else values
        values = self._from_hdf5(text) if kind == "hdf" else self._from_binary(item, text, shape)
        if -1 not in shape and values.size != np.prod(shape):
            raise InputError(
                f"announces {' × '.join(map(str, shape))} values, but {text} holds {values.size}. "
                "Were the two files written together?"
            )
        return values.reshape(shape) if -1 not in shape else values

    def _number_type(self, item: Element) -> str:
        name = "DataType" if "DataType" in item.attrib else "NumberType"
        return _NUMBER_TYPES[only(item, name, *_NUMBER_TYPES)]

    def _from_hdf5(self, text: str) -> np.ndarray:
        import h5py

        name, _, dataset = text.rpartition(":")
        if "|" in text or not name:
            raise InputError(f"has the HDF5 address {text}, but only FILE:/PATH is supported")
        try:
            with h5py.File(self._folder / name.replace("\\", "/"), "r") as file:
                return np.asarray(file[dataset][()])
        except (OSError, KeyError, TypeError) as error:
            raise InputError(f"keeps its data in {name}, which cannot be read: {error}") from None

    def _from_binary(self, item: Element, name: str, shape: list[int]) -> np.ndarray:
        only(item, "Compression", "raw")
        order = {"native": "=", "big": ">", "little": "<"}[
            only(item, "Endian", "native", "big", "little")
        ]
        is_char = "char" in option(item, "DataType", "NumberType")
        width = "1" if is_char else only(item, "Precision", "4", "8", "2", "1")
        try:
            content = read_bytes(self._folder / name)
        except InputError as error:
            raise InputError(f"keeps its data elsewhere, and {error.reason}") from None
        dtype = np.dtype(order + self._number_type(item) + width)
        return np.frombuffer(content, dtype, int(np.prod(shape)), int(item.get("Seek", "0")))
